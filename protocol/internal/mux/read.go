package mux

import (
	"io"
	"runtime"
)

// yieldAfter lets those who wait for what was read have the only thread, while the bytes are still in the cache.
const yieldAfter = 128 << 10

// reader belongs to the goroutine that reads the first stream.
type reader struct {
	header    [headerSize]byte
	begun     bool   // the first stream is open
	ended     bool   // and the peer has ended it
	left      uint32 // of its current frame
	owed      uint32 // read of it, and not yet credited
	unyielded int
}

type controlStream struct{ *Session }

func (s controlStream) Write(p []byte) (int, error) { return s.control.Write(p) }

// Read passes the frames of other streams on until there is something for this one.
func (s controlStream) Read(p []byte) (int, error) {
	in := &s.in
	for in.left == 0 {
		if in.ended {
			return 0, s.fail(io.EOF)
		}
		if err := s.readFrame(); err != nil {
			return 0, s.fail(err)
		}
	}
	n, err := s.wire.Read(p[:min(uint64(len(p)), uint64(in.left))])
	in.left -= uint32(n)
	if in.owed += uint32(n); in.owed >= controlWindow/4 {
		s.mu.Lock()
		s.note(header{kindCredit, 0, controlID, in.owed})
		s.mu.Unlock()
		in.owed = 0
	}
	if err != nil {
		err = s.fail(err)
	}
	return n, err
}

// readFrame leaves the data of the first stream on the wire.
func (s *Session) readFrame() error {
	if s.in.unyielded >= yieldAfter {
		s.in.unyielded = 0
		runtime.Gosched()
	}
	if _, err := io.ReadFull(s.wire, s.in.header[:]); err != nil {
		return err
	}
	h, ok := parseHeader(&s.in.header)
	if !ok {
		return errMalformed
	}
	r, err := s.dispatch(h)
	switch {
	case err != nil || h.kind > kindCredit:
		return err
	case h.id == controlID:
		if h.kind == kindData {
			s.in.left = h.length
		}
		s.in.ended = h.flags&(flagEnd|flagReset) != 0
		return nil
	case h.kind == kindData:
		err = s.readData(r, int(h.length))
	}
	if r != nil && err == nil && h.flags&(flagEnd|flagReset) != 0 {
		r.finish(h.flags)
	}
	return err
}

// dispatch acts on a header, and returns the stream that takes the frame's data, if any does.
func (s *Session) dispatch(h header) (*Receiver, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.err != nil:
		return nil, s.err
	case h.kind == kindGoAway:
		return nil, io.EOF
	case h.kind == kindPing:
		if h.flags&flagOpen != 0 {
			s.note(header{kindPing, flagAccept, 0, h.length})
		}
		return nil, nil
	case h.kind == kindData && h.length > max(s.config.Window, controlWindow):
		return nil, errMalformed
	case h.flags&flagOpen != 0:
		if err := s.admit(h.id); err != nil {
			return nil, err
		}
	case !s.in.begun:
		return nil, errMalformed
	}
	if w := s.senders[h.id]; w != nil {
		w.hear(h)
	}
	r := s.receivers[h.id]
	if r != nil && h.kind == kindData {
		if h.length > r.window {
			return nil, errMalformed
		}
		r.window -= h.length
	}
	return r, nil
}

// admit runs under the lock.
func (s *Session) admit(id uint32) error {
	switch {
	case id == controlID && !s.in.begun:
		s.in.begun = true
		s.notes = header{kindCredit, flagAccept, controlID, controlWindow - FirstWindow}.appendTo(s.notes)
	case !s.in.begun || id <= controlID || id%2 == s.nextID%2 || s.receivers[id] != nil:
		return errMalformed
	case len(s.waiting) >= backlog:
		s.note(header{kindCredit, flagReset, id, 0})
	default:
		r := &Receiver{session: s, id: id, window: FirstWindow, changed: make(chan struct{}, 1)}
		s.receivers[id], s.waiting = r, append(s.waiting, r)
		nudge(s.arrived)
	}
	return nil
}

// readData drops the data if there is no stream for it.
func (s *Session) readData(r *Receiver, length int) error {
	s.in.unyielded += length
	for length > 0 {
		c := chunks.Get().(*chunk)
		n, err := s.wire.Read(c.room[:min(length, chunkSize)])
		if err != nil {
			return err
		}
		length -= n
		if c.from, c.to = 0, n; r == nil || n == 0 || !r.keep(c) {
			chunks.Put(c)
		}
	}
	return nil
}
