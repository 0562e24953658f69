package uplink

import (
	"context"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// Outgoing is a request that this machine has sent. It must be closed.
type Outgoing struct {
	// Body takes the rest of the request, if it was started with one.
	Body *link.BodyWriter

	session  *Session
	id       uint64
	answered chan struct{}
	accepted chan struct{} // nil without a Body
	ended    chan struct{} // likewise

	// Guarded by the session's lock.
	response     *protocol.Message
	responseBody *link.BodyReader
	err          error
}

// Start sends a request, and does not block. After an error nothing was sent.
func (s *Session) Start(m *protocol.Message, withBody bool) (*Outgoing, error) {
	toBroker := m.Target.Machine == protocol.System
	if !toBroker && s.conn.Backlog() >= protocol.MaxQueuedBytes {
		return nil, protocol.Errorf(protocol.Busy, "the queue to the broker is at its limit of %v", protocol.Size(protocol.MaxQueuedBytes))
	}
	out := &Outgoing{session: s, answered: make(chan struct{})}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining {
		return nil, ErrSessionOver
	}
	if !toBroker && len(s.outgoing) >= protocol.MaxCallsOut {
		return nil, protocol.Errorf(protocol.Busy, "the limit of %d calls in flight from one machine is reached", protocol.MaxCallsOut)
	}
	s.lastID++
	m.ID, m.Action, out.id = s.lastID, protocol.ActionRequest, s.lastID
	var err error
	if withBody {
		out.accepted, out.ended = make(chan struct{}), make(chan struct{})
		out.Body, err = s.conn.SendWithBody(m)
	} else {
		err = s.conn.Send(m)
	}
	if err != nil {
		return nil, ErrSessionOver
	}
	s.outgoing[out.id] = out
	return out, nil
}

func (s *Session) deliverResponse(m *protocol.Message, body *link.BodyReader) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch out := s.outgoing[m.ID]; {
	case out == nil:
		body.Close()
	case out.response == nil && out.err == nil:
		out.response, out.responseBody = m, body
		close(out.answered)
	default: // a second response says why the first one's stream broke
		body.Close()
		if err := m.Err(); err != nil {
			out.fail(err)
		}
	}
}

// Response blocks for the answer. The body, if any, is released with the Outgoing.
func (o *Outgoing) Response(ctx context.Context) (*protocol.Message, *link.BodyReader, error) {
	select {
	case <-o.answered:
	case <-ctx.Done():
		return nil, nil, context.Cause(ctx)
	}
	if o.response == nil { // neither changes once answered is closed
		return nil, nil, o.Err()
	}
	return o.response, o.responseBody, nil
}

// AwaitAccepted blocks until a handler asks for the body, and reports false if the call ends first.
func (o *Outgoing) AwaitAccepted() bool {
	select {
	case <-o.accepted:
		return !isClosed(o.ended)
	case <-o.ended:
		return false
	}
}

// Accepted reports whether a handler has asked for the body.
func (o *Outgoing) Accepted() bool { return o.accepted != nil && isClosed(o.accepted) }

// Ended is closed when a request with a Body has been closed or has failed.
func (o *Outgoing) Ended() <-chan struct{} { return o.ended }

// Err returns why the call was cut short, or nil.
func (o *Outgoing) Err() error {
	o.session.mu.Lock()
	defer o.session.mu.Unlock()
	return o.err
}

func (o *Outgoing) accept() {
	if o.accepted != nil && !isClosed(o.accepted) && o.err == nil {
		close(o.accepted)
	}
}

// fail runs under the session's lock. The first cause is kept.
func (o *Outgoing) fail(cause error) {
	if o.err != nil {
		return
	}
	o.err = cause
	if o.response == nil {
		close(o.answered)
	}
	o.responseBody.Close()
	if o.Body != nil {
		o.Body.Abort()
		close(o.ended)
	}
}

// Abandon tells the handler's sidecar that the app has gone.
func (o *Outgoing) Abandon() { o.session.conn.Signal(o.id, protocol.SignalLeft) }

// Close releases the call. Unless it is complete, the handler is told that nobody waits for it any more.
func (o *Outgoing) Close(complete bool, cause error) {
	s := o.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.outgoing[o.id] != o {
		return
	}
	if !complete && (o.response == nil || o.responseBody != nil) {
		s.conn.Signal(o.id, protocol.SignalCancel)
	}
	if cause == nil {
		cause = context.Canceled
	}
	o.fail(cause)
	delete(s.outgoing, o.id)
	s.noteIdle()
}
