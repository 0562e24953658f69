package mux

import (
	"io"
	"sync"
)

// chunkSize is the most that TLS yields at a time.
const chunkSize = 16 << 10

var chunks = sync.Pool{New: func() any { return &chunk{room: new([chunkSize]byte)} }}

// chunk holds unread bytes. A stream whose reader has caught up has none.
type chunk struct {
	room     *[chunkSize]byte
	from, to int
	next     *chunk
}

// Receiver is the end of a stream that the peer has opened. One goroutine reads it at a time.
type Receiver struct {
	session *Session
	id      uint32
	changed chan struct{}

	// Guarded by the session's lock.
	window uint32 // what the peer may still send

	mu          sync.Mutex
	first, last *chunk
	owed        uint32 // read, and not yet credited
	busy        bool
	err         error // what follows the chunks
}

// Read blocks until there is data. It gives io.EOF only if the peer has ended the stream.
func (r *Receiver) Read(p []byte) (int, error) {
	s := r.session
	for over := false; ; {
		n, credit, err := r.take(p)
		if credit > 0 {
			s.mu.Lock()
			r.grant(0, credit)
			s.mu.Unlock()
		}
		switch {
		case n > 0 || len(p) == 0:
			return n, nil
		case err != nil:
			return 0, err
		case over:
			return 0, io.ErrUnexpectedEOF
		}
		select {
		case <-r.changed:
		case <-s.done:
			over = true
		}
	}
}

func (r *Receiver) take(p []byte) (n int, credit uint32, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.first != nil && n < len(p) {
		c := r.first
		copied := copy(p[n:], c.room[c.from:c.to])
		n += copied
		if c.from += copied; c.from == c.to {
			r.dropFirst()
		}
	}
	switch r.owed += uint32(n); {
	case r.err != nil:
	case r.busy && r.owed >= busyWindow/2:
		credit, r.owed = r.owed, 0
	case !r.busy && r.owed >= FirstWindow/2:
		credit, r.owed, r.busy = r.owed+busyWindow-min(r.session.config.Window, busyWindow), 0, true
	}
	return n, credit, r.err
}

func (r *Receiver) dropFirst() {
	c := r.first
	if r.first, c.next = c.next, nil; r.first == nil {
		r.last = nil
	}
	chunks.Put(c)
}

// grant runs under the session's lock.
func (r *Receiver) grant(flags flags, credit uint32) {
	r.window += credit
	r.session.note(header{kindCredit, flags, r.id, credit})
}

// keep reports whether it has taken the chunk itself. Small frames share one, so the window bounds the memory too.
func (r *Receiver) keep(c *chunk) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.err != nil:
		return false
	case r.last == nil:
		r.first = c
	case c.to <= chunkSize-r.last.to:
		r.last.to += copy(r.last.room[r.last.to:], c.room[:c.to])
		return false
	default:
		r.last.next = c
	}
	r.last = c
	nudge(r.changed)
	return true
}

func (r *Receiver) finish(flags flags) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.err != nil:
	case flags&flagReset != 0:
		r.err = errReset
	default:
		r.err = io.EOF
	}
	nudge(r.changed)
}

// Abort releases the stream, read or not. It does not block, and ends a Read.
func (r *Receiver) Abort() {
	r.mu.Lock()
	last := flagEnd // a released sender keeps the stream until it hears this
	if r.err == nil {
		last = flagReset
	}
	for r.err = errEnded; r.first != nil; {
		r.dropFirst()
	}
	r.mu.Unlock()
	nudge(r.changed)

	s := r.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.receivers[r.id] == r {
		delete(s.receivers, r.id)
		s.note(header{kindCredit, last, r.id, 0})
	}
}
