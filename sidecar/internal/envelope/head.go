package envelope

import (
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/flat"
)

// appendHead writes an ordinary head by hand, and leaves the rest to the encoder.
func appendHead(out []byte, h *Head) []byte {
	if h.Failure != nil || h.Status < 0 || h.Took < 0 {
		return append(out, protocol.Marshal(*h)...)
	}
	w := flat.Begin(out)
	w.Text(1, h.Method)
	w.Bytes(2, h.Path)
	w.Uint(3, uint64(h.Status))
	w.Bytes(4, h.Reason)
	w.Bytes(5, h.Header)
	w.Bytes(6, h.Upgrade)
	w.Text(7, h.App)
	w.Bool(9, h.Expects)
	w.Uint(10, uint64(h.Took))
	return w.Out
}

// readHead may share memory with meta.
func readHead(meta []byte) (Head, error) {
	r := flat.Open(meta)
	head := Head{
		Method: r.Text(1), Path: r.Bytes(2), Status: int(r.Uint(3)), Reason: r.Bytes(4), Header: r.Bytes(5), Upgrade: r.Bytes(6), App: r.Text(7),
		Expects: r.Bool(9), Took: time.Duration(r.Uint(10)),
	}
	if r.Done() {
		return head, nil
	}
	return protocol.Unmarshal[Head](meta)
}
