package envelope

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"

	"github.com/qmesh/qmesh/protocol"
)

func TestTheHeadsCodecAgreesWithTheTags(t *testing.T) {
	t.Parallel()
	for seed := range 500 {
		head := rapid.Make[Head]().Example(seed)
		if seed%2 == 0 {
			head.Failure = nil
		}
		written, want := appendHead(nil, &head), protocol.Marshal(head)
		if read, err := readHead(written); err != nil || !bytes.Equal(written, want) || !bytes.Equal(protocol.Marshal(read), want) {
			t.Fatalf("%+v: written as %x, read as %+v with error %v", head, written, read, err)
		}
	}
}
