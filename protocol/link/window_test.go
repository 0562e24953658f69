package link

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// fixedPath is a carrier whose path calls for one window.
type fixedPath struct {
	carrier
	size int64
}

func (p fixedPath) window() int64 { return p.size }

// pathOf returns the ends of a link, on which the sender has been offered receipts.
func pathOf(t *testing.T, transport Transport, size int64) (sender, receiver *end) {
	h := newHub(t)
	h.prepare <- func(c *Conn) { c.carrier = fixedPath{c.carrier, size} }
	receiver, sender = h.connect(transport)
	first := startBody(sender, receiver, 1)
	if first.w.window != nil {
		t.Fatal("a peer that has offered nothing, as a released one, gets a window")
	}
	first.expectWhole()
	must(t, receiver.Send(request(2, 0))) // it follows the offer
	sender.next()
	return sender, receiver
}

type transfer struct {
	t       *testing.T
	w       *BodyWriter
	r       *BodyReader
	data    []byte
	written chan error
}

func startBody(sender, receiver *end, size int) *transfer {
	b := &transfer{t: sender.t, data: make([]byte, size), written: make(chan error, 1)}
	rand.Read(b.data)
	var err error
	b.w, err = sender.SendWithBody(request(3, 0))
	must(b.t, err)
	go func() {
		defer b.w.Abort()
		_, err := b.w.Write(b.data)
		b.written <- errors.Join(err, b.w.Close())
	}()
	b.r = receiver.next().body
	return b
}

func (b *transfer) expectWhole() {
	b.t.Helper()
	defer b.r.Close()
	got, err := io.ReadAll(b.r)
	if must(b.t, errors.Join(err, receive(b.t, "the write ends", b.written))); !bytes.Equal(got, b.data) {
		b.t.Fatalf("got %d bytes that are not the %d that were sent", len(got), len(b.data))
	}
}

func (all *windows) reach(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		all.mu.Lock()
		held := holds()
		all.mu.Unlock()
		if held {
			return
		}
		if time.Now().After(end) {
			t.Fatalf("not within %v: %s", patience, what)
		}
	}
}

func (all *windows) empty() bool { return all.lent == 0 && len(all.open) == 0 }

func TestAWindowFitsThePath(t *testing.T) {
	t.Parallel()
	const ms = time.Millisecond
	for _, c := range []struct {
		least, present time.Duration
		want           int64
	}{{0, 0, leastWindow}, {ms / 10, ms, leastWindow}, {ms, 125 * ms / 4, 1 << 20}, {125 * ms / 8, 16 * ms, 2 << 20}, {50 * ms, 50 * ms, mostWindow}} {
		if got := windowFor(c.least, c.present); got != c.want {
			t.Errorf("for %v, now %v: got %d, want %d", c.least, c.present, got, c.want)
		}
	}
}

func TestABodyArrivesWholeWhereverItsLanesEnd(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		for _, window := range []int64{leastWindow, laneSize + 1, mostWindow} {
			sender, receiver := pathOf(t, transport, window)
			for _, size := range []int{0, laneSize - 1, laneSize, laneSize + 1, 2 * laneSize, 3*laneSize + 1} {
				startBody(sender, receiver, size).expectWhole()
			}
			if window == mostWindow {
				startBody(sender, receiver, (laneCycle+2)*laneSize).expectWhole()
			}
			sender.windows.reach(t, "all is given back", sender.windows.empty)
		}
	})
}

func TestOnALongPathABodyLeavesWithoutWaitingForItsReader(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		sender, receiver := pathOf(t, transport, mostWindow)
		b := startBody(sender, receiver, 3<<20)
		b.written <- receive(t, "the write ends", b.written)
		b.expectWhole()
	})
}

func TestStalledReadersHoldNoMoreThanTheBudgetAndHoldUpNobody(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		sender, receiver := pathOf(t, transport, mostWindow)
		var stalled []*transfer
		for _, share := range []int64{16, 8, 4, 2, 1, 1, 0} {
			b := startBody(sender, receiver, 2*mostWindow)
			sender.windows.reach(t, "a body has its share", func() bool {
				return b.w.window.lanes == share && b.w.window.sent >= min((share+1)*laneSize, mostWindow)
			})
			stalled = append(stalled, b)
		}
		startBody(sender, receiver, 1<<20).expectWhole()
		sender.windows.reach(t, "the budget is kept", func() bool { return sender.windows.lent == laneBudget })
		stalled[1].expectWhole()
		for i, b := range stalled {
			if b.r.Close(); i != 1 && receive(t, "the write ends", b.written) == nil {
				t.Error("a body that nobody read was taken whole")
			}
		}
		sender.windows.reach(t, "all is given back", sender.windows.empty)
	})
}

func TestOnAShortPathABodyMakesWayOnlyForSmallCalls(t *testing.T) {
	t.Parallel()
	for alone, want := range map[bool]int{false: leastWindow, true: mostWindow} {
		var all windows
		w := all.add(1)
		receipt := &protocol.Message{ID: 1, Payload: []byte{0}}
		if alone {
			receipt.Payload = append(receipt.Payload, 1)
		}
		all.hear(receipt)
		if n, err := w.take(t.Context(), 2*mostWindow, leastWindow); err != nil || n != want {
			t.Errorf("alone %v: %d bytes may go, want %d; %v", alone, n, want, err)
		}
	}
	var c company
	now := time.Now()
	if c.note(&protocol.Message{Action: protocol.ActionAck}); c.shared(now) {
		t.Error("an ack counts as a call")
	}
	if c.note(request(1, 0)); !c.shared(now) || !c.shared(now.Add(sharedFor/2)) || c.shared(now.Add(sharedFor)) {
		t.Error("a call does not count for its time")
	}
}

func TestAListenerStopsWaitingForStreamsOnlyWhileNoBodyIsAbout(t *testing.T) {
	t.Parallel()
	client, server := newHub(t).connect(QUIC)
	waitsAfterHeartbeats := func() bool {
		client.ping()
		client.ping()
		must(t, client.Send(request(2, 0)))
		server.next()
		return server.acceptor.needed.Load()
	}
	for range 2 {
		b := startBody(client, server, 1<<20)
		if !waitsAfterHeartbeats() {
			t.Fatal("it stopped with a body open")
		}
		if b.expectWhole(); waitsAfterHeartbeats() {
			t.Fatal("an idle link keeps the goroutine")
		}
	}
}
