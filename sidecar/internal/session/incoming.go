package session

import (
	"context"
	"sync/atomic"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// Incoming is a request that this machine has been sent. It must be ended.
type Incoming struct {
	*protocol.Message
	Session *Session
	// Rest is the remainder of the payload, or nil.
	Rest *link.BodyReader

	over atomic.Bool

	// Guarded by the session's lock.
	ctx      context.Context // made when somebody waits for it
	cancel   context.CancelFunc
	afterEnd *func()
	watcher  Watcher
	answer   *link.BodyWriter
	onLeft   func()
}

func (s *Session) receive(m *protocol.Message, body *link.BodyReader) {
	in := &Incoming{Message: m, Session: s, Rest: body}
	s.mu.Lock()
	full := len(s.incoming) >= protocol.MaxCallsIn || s.incoming[m.ID] != nil
	if !full {
		s.incoming[m.ID] = in
	}
	s.mu.Unlock()
	if full {
		body.Close()
		in.Refuse(protocol.Errorf(protocol.Busy, "%s is at its limit of %d calls in flight", m.Target.Machine, protocol.MaxCallsIn))
		return
	}
	s.serve(in)
}

// Go does work that may block, in a goroutine that the session waits for. It must come before End.
func (in *Incoming) Go(work func()) { in.Session.workers.Go(work) }

// End releases the call, once. Its watcher is not woken.
func (in *Incoming) End() {
	s := in.Session
	s.mu.Lock()
	defer s.mu.Unlock()
	in.abort()
	if delete(s.incoming, in.ID); len(s.incoming) == 0 {
		s.served.Signal()
		s.noteIdle()
	}
}

// Watch has the watcher woken when the Context ends, or at once if it has.
func (in *Incoming) Watch(watcher Watcher) {
	in.Session.mu.Lock()
	if !in.over.Load() {
		in.watcher, watcher = watcher, nil
	}
	in.Session.mu.Unlock()
	wake(watcher)
}

// abort runs under the session's lock, and returns whom to wake after it.
func (in *Incoming) abort() (watcher Watcher) {
	in.over.Store(true)
	if in.cancel != nil {
		in.cancel()
	}
	if in.afterEnd != nil {
		in.Go(*in.afterEnd)
		in.afterEnd = nil
	}
	in.Rest.Close()
	if in.answer != nil {
		in.answer.Abort()
	}
	watcher, in.watcher = in.watcher, nil
	return watcher
}

// Cut ends a call whose answer has begun, and tells the caller why.
func (in *Incoming) Cut(cause error) {
	var watcher Watcher
	in.Session.mu.Lock()
	if !in.over.Load() {
		in.Respond(protocol.Failure(in.ID, cause))
		watcher = in.abort()
	}
	in.Session.mu.Unlock()
	wake(watcher)
}

// OnLeft has do run, in a goroutine of its own, if the caller's app goes away from a two-way stream.
func (in *Incoming) OnLeft(do func()) {
	in.Session.mu.Lock()
	defer in.Session.mu.Unlock()
	in.onLeft = do
}

// Context ends when the caller has gone, the call has timed out, or the link has ended.
func (in *Incoming) Context() context.Context { return (*callContext)(in) }

// Ack starts the call's timeout again.
func (in *Incoming) Ack() { in.Session.conn.Signal(in.ID, 0) }

// Accept asks the caller for the streamed body. From then on the request cannot go elsewhere.
func (in *Incoming) Accept() { in.Session.conn.Signal(in.ID, protocol.SignalAccepted) }

// Respond sends a whole answer.
func (in *Incoming) Respond(m *protocol.Message) {
	m.ID, m.Action = in.ID, protocol.ActionResponse
	if len(m.Payload) > 0 && in.Session.conn.Backlog() >= 2*protocol.MaxQueuedBytes {
		m = protocol.Failure(in.ID, protocol.Errorf(protocol.OutcomeUnknown,
			"the answer was dropped, because more than %v wait for the link of %s", protocol.Size(2*protocol.MaxQueuedBytes), in.Target.Machine))
	}
	_ = in.Session.conn.Send(m) // the caller hears of a link that has ended
}

// RespondWithBody starts an answer that continues on a stream.
func (in *Incoming) RespondWithBody(m *protocol.Message) (*link.BodyWriter, error) {
	s := in.Session
	m.ID, m.Action = in.ID, protocol.ActionResponse
	s.mu.Lock()
	defer s.mu.Unlock()
	err := in.Context().Err()
	if err == nil {
		in.answer, err = s.conn.SendWithBody(m)
	}
	return in.answer, err
}

// Refuse answers with an error after which no handler has seen the request.
func (in *Incoming) Refuse(err error) { in.Respond(protocol.Refusal(in.ID, err)) }
