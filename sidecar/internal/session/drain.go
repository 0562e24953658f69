package session

import (
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// Retired is closed when the other end says that it sends no more requests.
func (s *Session) Retired() <-chan struct{} { return s.retired }

// Drain starts no more calls on the link. The other end closes it once both have finished those that are open.
func (s *Session) Drain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.beginDrain()
}

func (s *Session) beginDrain() {
	if !s.draining {
		s.draining = true
		s.conn.Signal(0, protocol.SignalDrain)
	}
	s.noteIdle()
}

// noteIdle runs under the lock, whenever a call has ended.
func (s *Session) noteIdle() {
	if s.draining && !s.drained && len(s.outgoing)+len(s.incoming) == 0 && isClosed(s.retired) {
		s.drained = true
		s.conn.Signal(0, protocol.SignalDrained)
	}
}

// CloseIfIdle gives up on an end that has not answered the drain, if no call would suffer.
func (s *Session) CloseIfIdle() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.outgoing)+len(s.incoming) == 0 && !isClosed(s.retired) {
		s.conn.Close(link.ReasonShutdown, "the sidecar is stopping")
	}
}
