package calls

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"

	"github.com/qmesh/qmesh/protocol/http1"
)

const (
	// maxHeadStart is what 160 Mbit/s carry while a handler 100 ms away is asked.
	maxHeadStart = 2 << 20
	// headStartBudget bounds those of all calls. One gets more only while it has less than is free.
	headStartBudget = 16 << 20
	// fullPiece is what an app that writes quickly yields at a time.
	fullPiece = 64 << 10
)

var fullPieces = sync.Pool{New: func() any { return new([fullPiece]byte) }}

// attempt is what a head start needs of a session.Outgoing.
type attempt interface {
	Accepted() bool
	AwaitAccepted() bool
	Ended() <-chan struct{}
}

// headStart is a request's body that sets out before a handler has asked for it, which saves a round trip. Until one has,
// it keeps a copy, so that the call can still move on to another device. One attempt reads it at a time.
type headStart struct {
	http1.Stream
	used *atomic.Int64 // of the budget

	attempt attempt // nil for a reader that takes the body for good
	kept    [][]byte
	size    int64
	next    int
	pending chan piece // a read that an attempt may leave to the next, since the app can be silent for long
	err     error      // what follows kept
}

type piece struct {
	data []byte
	err  error
}

// giveHeadStart leaves alone a body that may be endless, and one that its app sends only when asked.
func (o *outbound) giveHeadStart() {
	if o.Stream == nil || o.ContinueWait > 0 || o.Tunnels() {
		return
	}
	if length, err := o.Header.Length(); err == nil && length > 0 {
		o.early = &headStart{Stream: o.Stream, used: &o.headStarts}
		o.Stream = o.early
	}
}

// rewind begins the body again. Like end, it may be called on nil.
func (h *headStart) rewind(a attempt) {
	if h != nil {
		h.attempt, h.next = a, 0
	}
}

// Next implements http1.Stream.
func (h *headStart) Next() ([]byte, error) {
	for h.next == len(h.kept) {
		if h.err != nil {
			return nil, h.err
		}
		if h.pending == nil && !h.readAhead() {
			if h.attempt != nil && !h.attempt.AwaitAccepted() {
				return nil, io.ErrClosedPipe
			}
			h.forget()
			return h.Stream.Next()
		}
		var ended <-chan struct{}
		if h.attempt != nil {
			ended = h.attempt.Ended()
		}
		select {
		case p := <-h.pending:
			if h.pending, h.err = nil, p.err; p.err == nil {
				h.kept, h.size = append(h.kept, p.data), h.size+int64(len(p.data))
				h.used.Add(int64(len(p.data)))
			}
		case <-ended:
			return nil, io.ErrClosedPipe
		}
	}
	h.next++
	return h.kept[h.next-1], nil
}

// readAhead starts a read, unless the head start is over.
func (h *headStart) readAhead() bool {
	if h.attempt == nil || h.attempt.Accepted() || h.size >= min(maxHeadStart, headStartBudget-h.used.Load()) {
		return false
	}
	pending := make(chan piece, 1)
	h.pending = pending
	go func() {
		data, err := h.Stream.Next()
		pending <- piece{copyOf(data), err}
	}()
	return true
}

func copyOf(data []byte) []byte {
	if len(data) == fullPiece {
		return append(fullPieces.Get().(*[fullPiece]byte)[:0], data...)
	}
	return bytes.Clone(data)
}

// forget is for a body that can go nowhere else any more.
func (h *headStart) forget() {
	if h.size > 0 {
		h.used.Add(-h.size)
		for _, data := range h.kept {
			if len(data) == fullPiece {
				fullPieces.Put((*[fullPiece]byte)(data))
			}
		}
		h.kept, h.size, h.next = nil, 0, 0
	}
}

// end follows the last attempt.
func (h *headStart) end() {
	if h == nil {
		return
	}
	if h.pending != nil {
		h.Close()
		<-h.pending
		h.pending = nil
	}
	h.forget()
}
