// Package envelope packs an HTTP message for another sidecar, in a form that the broker cannot read.
//
// A message is a series of segments. Each is a flag byte, a length (uvarint) with that many bytes of metadata, and
// body data. The first one's metadata is the Head in CBOR; a later one's is the trailers. The flag marks the last, so a
// cut message is never taken for a whole one. The first segment is the frame's payload if it fits there. All others
// travel on the call's stream, each after its length in 4 bytes. Every segment is sealed.
package envelope

import (
	"encoding/binary"
	"errors"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

const (
	flagLast   = 1
	lengthSize = 4

	// pooledSize holds the largest piece that a socket yields, with its framing.
	pooledSize = 65 << 10
	// maxSegment holds the largest head, after its line ends were made regular, and a small body.
	maxSegment = 2*protocol.MaxHeadSize + 2*protocol.MaxInline
)

var (
	buffers      = sync.Pool{New: func() any { return new([pooledSize]byte) }}
	errMalformed = errors.New("the envelope is malformed")
)

// Head is what a request or an answer says before its body.
type Head struct {
	Method  string       `cbor:"1,keyasint,omitempty"`
	Path    []byte       `cbor:"2,keyasint,omitempty"` // bytes, since nothing makes a path UTF-8
	Status  int          `cbor:"3,keyasint,omitempty"`
	Reason  []byte       `cbor:"4,keyasint,omitempty"`
	Header  http1.Header `cbor:"5,keyasint,omitempty"`
	Upgrade []byte       `cbor:"6,keyasint,omitempty"`
	App     string       `cbor:"7,keyasint,omitempty"` // who made the call, as its sidecar names them
	// Failure takes the place of an answer.
	Failure *protocol.Error `cbor:"8,keyasint,omitempty"`
	// Expects says that the caller sends its body only once the handler wants it. An older sidecar asks for it at once.
	Expects bool `cbor:"9,keyasint,omitempty"`
	// Took is how long the handling sidecar had the call before this answer, unless that was next to nothing.
	Took time.Duration `cbor:"10,keyasint,omitempty"`
}

// Cipher seals or opens the segments of one message, in place and in order, as seal.Cipher does.
type Cipher interface {
	Seal(buf []byte, start int) []byte
	Open(segment []byte) ([]byte, error)
}

func appendSegment(out []byte, last bool, meta, data []byte) []byte {
	var flags byte
	if last {
		flags = flagLast
	}
	return append(append(binary.AppendUvarint(append(out, flags), uint64(len(meta))), meta...), data...)
}

func parseSegment(segment []byte) (last bool, meta, data []byte, err error) {
	if len(segment) == 0 {
		return false, nil, nil, errMalformed
	}
	size, n := binary.Uvarint(segment[1:])
	if n <= 0 || size > uint64(len(segment)-1-n) {
		return false, nil, nil, errMalformed
	}
	rest := segment[1+n:]
	return segment[0]&flagLast != 0, rest[:size], rest[size:], nil
}
