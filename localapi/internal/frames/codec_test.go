package frames

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"

	"github.com/qmesh/qmesh/protocol"
)

func TestTheCodecAgreesWithTheTags(t *testing.T) {
	t.Parallel()
	for seed := range 500 {
		frame := rapid.Make[Frame]().Example(seed)
		if seed%2 == 0 {
			frame.Error, frame.Handlers = nil, nil
		}
		var written bytes.Buffer
		encode(&written, &frame)
		read, err := decode(written.Bytes())
		if want := protocol.Marshal(frame); err != nil || !bytes.Equal(written.Bytes(), want) || !bytes.Equal(protocol.Marshal(read), want) {
			t.Fatalf("%+v: written as %x, read as %+v with error %v", frame, written.Bytes(), read, err)
		}
	}
}
