package uplink

import (
	"context"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// Incoming is a request that this machine has been sent. It ends when Config.Serve returns.
type Incoming struct {
	*protocol.Message
	Session *Session
	// Rest is the remainder of the payload, or nil.
	Rest *link.BodyReader

	ctx    context.Context
	cancel context.CancelFunc

	// Guarded by the session's lock.
	answer *link.BodyWriter
	onLeft func()
}

func (s *Session) receive(m *protocol.Message, body *link.BodyReader) {
	in := &Incoming{Message: m, Session: s, Rest: body}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.incoming) >= protocol.MaxCallsIn || s.incoming[m.ID] != nil {
		body.Close()
		in.Refuse(protocol.Errorf(protocol.Busy, "%s is at its limit of %d calls in flight", m.Target.Machine, protocol.MaxCallsIn))
		return
	}
	in.ctx, in.cancel = context.WithCancel(context.Background())
	s.incoming[m.ID] = in
	s.handlers.Go(func() {
		s.uplink.config.Serve(in)
		s.mu.Lock()
		defer s.mu.Unlock()
		in.abort()
		delete(s.incoming, m.ID)
		s.noteIdle()
	})
}

// abort runs under the session's lock.
func (in *Incoming) abort() {
	in.cancel()
	in.Rest.Close()
	if in.answer != nil {
		in.answer.Abort()
	}
}

// Cut ends a call whose answer has begun, and tells the caller why.
func (in *Incoming) Cut(cause error) {
	in.Session.mu.Lock()
	defer in.Session.mu.Unlock()
	if in.ctx.Err() == nil {
		in.Respond(protocol.Failure(in.ID, cause))
		in.abort()
	}
}

// OnLeft has do run, in a goroutine of its own, if the caller's app goes away from a two-way stream.
func (in *Incoming) OnLeft(do func()) {
	in.Session.mu.Lock()
	defer in.Session.mu.Unlock()
	in.onLeft = do
}

// Context ends when the caller has gone, the call has timed out, or the link has ended.
func (in *Incoming) Context() context.Context { return in.ctx }

// Ack starts the broker's timeout again.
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
	_ = in.Session.conn.Send(m) // the broker tells the caller of a link that has ended
}

// RespondWithBody starts an answer that continues on a stream.
func (in *Incoming) RespondWithBody(m *protocol.Message) (*link.BodyWriter, error) {
	s := in.Session
	m.ID, m.Action = in.ID, protocol.ActionResponse
	s.mu.Lock()
	defer s.mu.Unlock()
	err := in.ctx.Err()
	if err == nil {
		in.answer, err = s.conn.SendWithBody(m)
	}
	return in.answer, err
}

// Refuse answers with an error after which no handler has seen the request.
func (in *Incoming) Refuse(err error) { in.Respond(protocol.Refusal(in.ID, err)) }
