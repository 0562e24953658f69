package protocol_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/qmesh/qmesh/protocol"
)

func readFrames(source io.Reader, limit int) (frames [][]byte, err error) {
	reader := protocol.NewFrameReader(source, func() int { return limit })
	for {
		frame, err := reader.Next()
		if err != nil {
			return frames, err
		}
		frames = append(frames, slices.Clone(frame))
	}
}

func TestFramesOfEverySizeComeOutWhole(t *testing.T) {
	t.Parallel()
	var want [][]byte
	for _, size := range []int{0, 23, 24, 255, 256, 2040, 2048, 70_000, 1, 300_000, 5} {
		want = append(want, protocol.Marshal(protocol.Message{Payload: bytes.Repeat([]byte{byte(size)}, size)}))
	}
	want = append(want, must(hex.DecodeString("bf065f4101420203ff18639fc11a6b49d200f93c00ffff")))
	all := bytes.Join(want, nil)
	for _, source := range []io.Reader{bytes.NewReader(all), iotest.OneByteReader(bytes.NewReader(all)), iotest.DataErrReader(bytes.NewReader(all))} {
		if got, err := readFrames(source, 1<<20); !errors.Is(err, io.EOF) || !reflect.DeepEqual(got, want) {
			t.Errorf("%T: got %d frames, then %v", source, len(got), err)
		}
	}
}

func FuzzFrames(f *testing.F) {
	for _, data := range vectors() {
		f.Add(slices.Concat(data, data))
	}
	for _, text := range []string{"", "ff", "bfff", "a1065bffffffffffffffff", "bbffffffffffffffff", "a109" + strings.Repeat("c1", 40), "a201010102",
		"a203a1016161065818" + strings.Repeat("00", 24), "a10659012c" + strings.Repeat("00", 300), "a103a101a0", "a1a0a0", "a101f93c00", "a1011b01", "a1011c"} {
		f.Add(must(hex.DecodeString(text)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		const limit = 512
		frames, err := readFrames(bytes.NewReader(data), limit)
		slowly, slowErr := readFrames(iotest.OneByteReader(bytes.NewReader(data)), limit)
		if !reflect.DeepEqual(frames, slowly) || err.Error() != slowErr.Error() {
			t.Fatalf("the result depends on how bytes arrive: %v, %v", err, slowErr)
		}
		if !bytes.HasPrefix(data, bytes.Join(frames, nil)) {
			t.Fatal("the frames are not the input")
		}
		for _, frame := range frames {
			if len(frame) > limit {
				t.Fatalf("a frame of %d bytes", len(frame))
			}
			survivesRelay(t, frame, protocol.ALPNQconn)
			survivesRelay(t, frame, protocol.ALPNQmesh)
		}
	})
}

// survivesRelay checks that what a broker accepts from one machine does not break the link to the next.
func survivesRelay(t *testing.T, frame []byte, alpn string) {
	m, err := protocol.Decode(frame, alpn)
	if err != nil {
		return
	}
	var relayed bytes.Buffer
	must(0, protocol.Encode(&relayed, m, alpn))
	again, err := protocol.Decode(relayed.Bytes(), alpn)
	if err != nil || !bytes.Equal(protocol.Marshal(again), protocol.Marshal(m)) {
		t.Fatalf("%+v became %+v, %v", m, again, err)
	}
}
