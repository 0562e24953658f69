package mux

import "cmp"

// Sender is the end of a stream that this side has opened. One goroutine writes to it at a time.
type Sender struct {
	session *Session
	id      uint32
	changed chan struct{}
	stopped chan struct{} // closed when err is set

	// Guarded by the session's lock.
	window   int64
	accepted bool
	err      error
}

// newSender runs under the lock.
func (s *Session) newSender(id uint32) *Sender {
	w := &Sender{session: s, id: id, window: FirstWindow, changed: make(chan struct{}, 1), stopped: make(chan struct{})}
	s.senders[id] = w
	return w
}

// Write blocks while the window or the connection is full.
func (w *Sender) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		if n, err = w.writeFrame(p[written:]); n == 0 && err == nil {
			select {
			case <-w.changed:
			case <-w.stopped:
			case <-w.session.done:
			}
		}
		written += n
	}
	return written, err
}

// writeFrame writes nothing if the window is full.
func (w *Sender) writeFrame(p []byte) (int, error) {
	s := w.session
	if w != s.control {
		select {
		case s.bodyTurn <- struct{}{}:
			defer func() { <-s.bodyTurn }()
		case <-w.stopped:
			return 0, w.err
		}
	}
	s.wireTurn <- struct{}{}
	defer func() { <-s.wireTurn }()

	s.mu.Lock()
	n, err := int(min(int64(len(p)), maxData, w.window)), cmp.Or(w.err, s.err)
	if n == 0 || err != nil {
		s.mu.Unlock()
		return 0, err
	}
	w.window -= int64(n)
	s.takeNotes()
	s.mu.Unlock()
	s.head = header{kindData, 0, w.id, uint32(n)}.appendTo(s.head)
	if err := s.wire.Send(s.head, p[:n]); err != nil {
		return 0, err // the reader meets the same fault, after anything that the peer has sent
	}
	return n, nil
}

// Close ends the stream after what was written. Any goroutine may call it. It does not block, and ends a Write that
// waits for anything but the connection.
func (w *Sender) Close() error {
	s := w.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.err == nil { // a reader that has had all it wants may be first
		s.note(header{kindCredit, flagEnd, w.id, 0})
		w.stop(errEnded)
	}
	return s.err
}

// hear runs under the session's lock.
func (w *Sender) hear(h header) {
	if h.kind == kindCredit {
		w.window = min(w.window+int64(h.length), 1<<40)
		nudge(w.changed)
	}
	if h.flags&(flagAccept|flagEnd|flagReset) != 0 && !w.accepted { // yamux does not accept a stream that has ended
		w.accepted = true
		<-w.session.unaccepted
	}
	if w.err != nil || h.flags&flagReset != 0 {
		w.stop(errReset)
	}
}

// stop runs under the session's lock. The stream is kept until the peer has accepted it, which frees its place.
func (w *Sender) stop(cause error) {
	if w.err == nil {
		w.err = cause
		close(w.stopped)
	}
	if w.accepted {
		delete(w.session.senders, w.id)
	}
}
