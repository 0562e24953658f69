package envelope

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/seal"
)

// inlineHead is the room beside a small body for ordinary headers, so that they do not push it onto a stream.
const inlineHead = 4 << 10

// Packed is a message that is ready to send.
type Packed struct {
	// Payload goes into the frame. It is empty if the first segment did not fit.
	Payload []byte
	first   []byte // the first segment, in that case
	stream  http1.Stream
	cipher  Cipher
}

// Pack packs the head and what there is of the body. The frame may carry a payload of at most limit bytes.
func Pack(head *Head, content http1.Content, limit int, cipher Cipher) Packed {
	var usual [512]byte
	meta := appendHead(usual[:0], head)
	segment := make([]byte, 0, 1+binary.MaxVarintLen32+len(meta)+len(content.Data)+seal.Overhead)
	segment = cipher.Seal(appendSegment(segment, content.Stream == nil, meta, content.Data), 0)
	if len(segment) > min(limit, protocol.MaxInline+inlineHead) {
		return Packed{first: segment, stream: content.Stream, cipher: cipher}
	}
	return Packed{Payload: segment, stream: content.Stream, cipher: cipher}
}

// Fits reports whether a message whose head has so many bytes of text is sure to need no stream.
func Fits(head int, content http1.Content, limit int) bool {
	const framing = 128 // of the segment and of every field of its head
	return content.Stream == nil && framing+head+len(content.Data)+seal.Overhead <= min(limit, protocol.MaxInline+inlineHead)
}

// NeedsStream reports whether there is more than Payload.
func (p Packed) NeedsStream() bool { return p.first != nil || p.stream != nil }

// Send writes all that follows Payload, and closes w. Before it reads from the body's stream it calls proceed, if that
// is set, and stops if it says no. A fault of that stream is wrapped in http1.ErrSource.
func (p Packed) Send(w io.WriteCloser, proceed func() bool) error {
	if p.first != nil {
		if _, err := w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(p.first))), p.first...)); err != nil {
			return err
		}
	}
	if p.stream != nil && proceed != nil && !proceed() {
		return io.ErrClosedPipe
	}
	for p.stream != nil {
		piece, err := p.stream.Next()
		switch {
		case errors.Is(err, io.EOF):
			if err := p.writeSegment(w, true, p.stream.Trailer().EndToEnd(), nil); err != nil {
				return err
			}
			return w.Close()
		case err != nil:
			return fmt.Errorf("%w: %w", http1.ErrSource, err)
		}
		for part := range slices.Chunk(piece, 2*protocol.MaxInline) {
			if err := p.writeSegment(w, false, nil, part); err != nil {
				return err
			}
		}
	}
	return w.Close()
}

func (p Packed) writeSegment(w io.Writer, last bool, meta, data []byte) error {
	buf := buffers.Get().(*[pooledSize]byte)
	defer buffers.Put(buf)
	out := p.cipher.Seal(appendSegment(buf[:lengthSize], last, meta, data), lengthSize)
	binary.BigEndian.PutUint32(out, uint32(len(out)-lengthSize))
	_, err := w.Write(out)
	return err
}
