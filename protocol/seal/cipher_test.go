package seal

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

func TestCallsOpenInAnyOrderAndOnce(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	requests := make([][]byte, windowSize)
	for i := range requests {
		requests[i] = p.request()
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(requests), func(i, j int) { requests[i], requests[j] = requests[j], requests[i] })
	for _, segment := range requests {
		opens(t, &p.receive().Request, segment, "job")
	}
	for _, segment := range requests {
		again := p.receive()
		if refuses(t, &again.Request, segment, ErrReplayed); again.Opened() {
			t.Fatal("a replay may be answered, which repeats a nonce")
		}
	}
	p.shook(1)
}

func TestOneOfManyCopiesAtOnceOpens(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	segment := p.request()
	var opened atomic.Int32
	var copies sync.WaitGroup
	for range 32 {
		copies.Go(func() {
			if _, err := p.receive().Request.Open(bytes.Clone(segment)); err == nil {
				opened.Add(1)
			}
		})
	}
	if copies.Wait(); opened.Load() != 1 {
		t.Fatalf("%d copies opened", opened.Load())
	}
}

func TestTheWindowAgreesWithASet(t *testing.T) {
	t.Parallel()
	random, seen, highest := rand.New(rand.NewPCG(3, 4)), map[uint64]bool{}, int64(0)
	steps := []int64{-windowSize - 1, -windowSize, 1 - windowSize, -64, -2, -1, 0, 1, 1, 2, 63, 64, windowSize - 1, windowSize}
	var w window
	for range 3000 {
		number := max(highest+steps[random.IntN(len(steps))], 1)
		fresh := !seen[uint64(number)] && highest-number < windowSize
		if err := w.admit(uint64(number)); (err == nil) != fresh {
			t.Fatalf("%d after %d: got %v, want it admitted: %v", number, highest, err, fresh)
		}
		seen[uint64(number)], highest = true, max(highest, number)
	}
}

func TestAnAlteredOrCutSegmentIsRefused(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	out := p.begin()
	first := sealed(&out.Request, "job")
	for _, segment := range damaged(first) {
		in := p.receive()
		if _, err := in.Request.Open(segment); err == nil || in.Opened() {
			t.Fatalf("%x opened", segment)
		}
	}
	in := p.receive()
	opens(t, &in.Request, first, "job") // the forgeries have not used up its number
	for _, way := range [][2]*Cipher{{&out.Request, &in.Request}, {&in.Answer, &out.Answer}, {&in.Answer, &out.Answer}} {
		genuine := sealed(way[0], "more")
		for _, segment := range damaged(genuine) {
			refuses(t, new(*way[1]), segment, ErrBroken)
		}
		opens(t, way[1], genuine, "more")
	}
}

// damaged returns the segment with each bit flipped, cut at each length, and with a byte added.
func damaged(segment []byte) [][]byte {
	all := [][]byte{append(bytes.Clone(segment), 0)}
	for bit := range 8 * len(segment) {
		flipped := bytes.Clone(segment)
		flipped[bit/8] ^= 1 << (bit % 8)
		all = append(all, flipped, bytes.Clone(segment[:bit/8]))
	}
	return all
}

func TestASegmentOpensOnlyInItsOwnPlace(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	var segments [][]byte
	var readers []Cipher // each as it is when the segment of the same index is due
	add := func(from, to *Cipher) {
		for range 3 {
			segments, readers = append(segments, sealed(from, "same")), append(readers, *to)
			opens(t, to, segments[len(segments)-1], "same")
		}
	}
	for range 2 {
		out, in := p.call()
		add(&out.Request, &in.Request)
		add(&in.Answer, &out.Answer)
	}
	for i, reader := range readers {
		for j, segment := range segments {
			if i != j {
				refuses(t, new(reader), segment, ErrBroken)
			}
		}
	}
}

func TestNothingOpensAfterARefusal(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	out, in := p.call()
	sealed(&out.Request, "lost")
	refuses(t, &in.Request, []byte("forged"), ErrBroken)
	refuses(t, &in.Request, sealed(&out.Request, "next"), ErrBroken)
}

func TestEachBoundFieldIsCovered(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	segment := p.request()
	for _, b := range []Binding{
		{"back", "print", "till", "7"}, {"front", "scan", "till", "7"}, {"front", "print", "admin", "7"},
		{"front", "print", "", "7"}, {"front", "print", "till", "8"}, {"frontp", "rint", "till", "7"},
	} {
		refuses(t, &p.responder.Receive(shop.ID, office, b).Request, segment, ErrBroken)
	}
	for _, sender := range []Peer{{"beef", office.Name}, {office.ID, "depot"}, shop} {
		refuses(t, &p.responder.Receive(shop.ID, sender, printing).Request, segment, ErrUnknownKeys)
	}
	refuses(t, &p.responder.Receive("beef", office, printing).Request, segment, ErrUnknownKeys)
	opens(t, &p.receive().Request, segment, "job")
}

func TestNoKeystreamRepeatsAcrossCallsAndRestarts(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	const text = "the same sixteen"
	seen := map[string]bool{text: true}
	for range 2 {
		p.initiator = Initiator{}
		for range 20 {
			out, in := p.begin(), p.receive()
			first := sealed(&out.Request, text)
			opens(t, &in.Request, first, text)
			for _, segment := range [][]byte{first, sealed(&out.Request, text), sealed(&in.Answer, text), sealed(&in.Answer, text), sealed(&in.Answer, text)} {
				if seen[string(segment[:len(text)])] {
					t.Fatalf("%x came before", segment)
				}
				seen[string(segment[:len(text)])] = true
			}
		}
	}
}

func TestALongStreamChangesItsKey(t *testing.T) {
	t.Parallel()
	out, in := newPair(t).call()
	opens(t, &in.Request, sealed(&out.Request, "early"), "early")
	early := out.Request.stream.Seal(nil, make([]byte, 12), nil, nil)
	out.Request.position, in.Request.position = segmentsPerKey-1, segmentsPerKey-1
	for range 4 {
		opens(t, &in.Request, sealed(&out.Request, "late"), "late")
	}
	if slices.Equal(early, out.Request.stream.Seal(nil, make([]byte, 12), nil, nil)) {
		t.Fatal("the key is the same")
	}
}

func TestSealKeepsWhatLiesBeforeItsStart(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	buf := p.begin().Request.Seal([]byte("sizejob"), 4)
	if string(buf[:4]) != "size" || len(buf) > len("sizejob")+Overhead {
		t.Fatalf("got %q", buf)
	}
	opens(t, &p.receive().Request, buf[4:], "job")
}

// Sidecars of every release must come to the same bytes.
func TestTheConstructionIsTheReleasedOne(t *testing.T) {
	call := newCall(office.ID, shop.ID, printing)
	call.keys, call.number = newKeys([]byte("a made-up secret of 32 bytes...."), office.ID, shop), 5
	call.keys.origin = new(continuity).mark()
	got := fmt.Sprintf("%s %x %x %x %x", exporterLabel,
		sealed(&call.Request, "job"), sealed(&call.Request, "more"), sealed(&call.Answer, "done"), sealed(&call.Answer, "rest"))
	const want = "EXPORTER-qmesh-seal 3973a889e512e35404b171ff3b5fe868f34ec69e4a1305eb235041ce3d7cfedc5808810000000000000005 " +
		"8643c8cb8f6481b86f1e367a0de91fd5fef1d530 19bf5441be776944b6984c1bf4aa3a2c77ba50c4 0265298604e38b051d2d911c6133179d05e6b17d"
	if got != want {
		t.Errorf("got %s", got)
	}
}
