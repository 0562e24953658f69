package frames

import (
	"bytes"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/flat"
)

// encode writes the frames of an ordinary call by hand, and leaves the rest to the encoder.
func encode(buf *bytes.Buffer, f *Frame) {
	if f.Error != nil || f.Handlers != nil || f.Status < 0 {
		protocol.MarshalTo(buf, *f) // a copy, so that the others stay on their stacks
		return
	}
	w := flat.Begin(buf.AvailableBuffer())
	w.Key(1).Number(f.ID)
	w.Key(2).Number(uint64(f.Kind))
	w.Text(3, f.Target)
	w.Text(4, f.Message)
	w.Text(5, f.Method)
	w.Bytes(6, f.Path)
	w.Bytes(7, f.Header)
	w.Bytes(8, f.Body)
	w.Uint(9, uint64(f.Status))
	w.Text(10, f.More)
	w.Text(12, f.Type)
	w.Uint(14, f.Serve)
	buf.Write(w.Out)
}

// decode returns a frame that shares no memory with raw.
func decode(raw []byte) (Frame, error) {
	r := flat.Open(bytes.Clone(raw))
	f := Frame{
		ID: r.Uint(1), Kind: Kind(r.Uint(2)), Target: r.Text(3), Message: r.Text(4), Method: r.Text(5), Path: r.Bytes(6),
		Header: r.Bytes(7), Body: r.Bytes(8), Status: int(r.Uint(9)), More: r.Text(10), Type: r.Text(12), Serve: r.Uint(14),
	}
	if r.Done() {
		return f, nil
	}
	return protocol.Unmarshal[Frame](raw)
}
