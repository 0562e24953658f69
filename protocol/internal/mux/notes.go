package mux

// keptNotes is the largest buffer that is used again, so that a burst leaves no lasting cost.
const keptNotes = 1 << 10

// note queues a frame without data, so that no reader waits for the connection. It runs under the lock.
func (s *Session) note(h header) {
	if len(s.notes) >= maxNotes {
		s.end(errStalled)
	}
	if s.err == nil {
		s.notes = h.appendTo(s.notes)
		s.tell()
	}
}

// tell has the notes written, unless a writer takes them along first. It runs under the lock.
func (s *Session) tell() {
	if s.telling || s.err != nil || len(s.notes) == 0 {
		return
	}
	s.telling = true
	s.tellers.Go(func() {
		s.wireTurn <- struct{}{}
		defer func() { <-s.wireTurn }()
		s.mu.Lock()
		s.telling = false
		s.takeNotes()
		s.mu.Unlock()
		if len(s.head) > 0 {
			_ = s.wire.Send(s.head, nil) // the reader meets the same fault
		}
	})
}

// takeNotes makes them the head of the next write. It runs under the lock, for whoever has the wire.
func (s *Session) takeNotes() {
	if cap(s.head) > keptNotes {
		s.head = nil
	}
	s.head, s.notes = s.notes, s.head[:0]
}
