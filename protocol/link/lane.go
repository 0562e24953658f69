package link

import (
	"encoding/binary"
	"io"
	"math"
)

// label is the start of every stream of a body. For a peer that has not offered receipts it is the body's number alone.
type label struct {
	number   uint64
	windowed bool // the writer wants receipts, and puts a turn after laneSize bytes
	lane     byte // counts the body's streams, modulo laneCycle
}

const (
	labelSize = 8
	laneCycle = 1 << 7
	// endless is what is left of a stream that has no turn to come.
	endless = math.MaxInt64

	// A turn says where a body goes on.
	turnStay = 0 // on this stream, to its end
	turnNext = 1
)

func (l label) bytes() []byte {
	out := binary.BigEndian.AppendUint64(nil, l.number)
	if l.windowed {
		out[0] = laneCycle | l.lane
	}
	return out
}

func readLabel(stream io.Reader) (label, error) {
	var b [labelSize]byte
	_, err := io.ReadFull(stream, b[:])
	l := label{windowed: b[0] >= laneCycle, lane: b[0] % laneCycle}
	b[0] = 0
	l.number = binary.BigEndian.Uint64(b[:])
	return l, err
}

// turn follows a full lane.
func (w *BodyWriter) turn(size int64) (err error) {
	lent := false
	if size > laneSize {
		if lent, err = w.window.borrow(w.ctx); err != nil {
			return err
		}
	}
	if !lent {
		w.left = endless
		_, err = w.stream.Write([]byte{turnStay})
		return err
	}
	if _, err := w.stream.Write([]byte{turnNext}); err != nil {
		return err
	}
	w.mu.Lock()
	full := w.stream
	w.stream = nil
	w.mu.Unlock()
	_ = full.Close() // the reader may have left it already
	w.lane = (w.lane + 1) % laneCycle
	return w.open()
}

// turn follows a full lane. It gives io.EOF if the body ends just there.
func (r *BodyReader) turn() error {
	var turn [1]byte
	if _, err := io.ReadFull(r.stream, turn[:]); err != nil {
		return err
	}
	if turn[0] == turnStay {
		r.left = endless
		return nil
	}
	r.bodies.mu.Lock()
	defer r.bodies.mu.Unlock()
	r.stream.abort()
	r.stream, r.lane = nil, (r.lane+1)%laneCycle
	return nil
}
