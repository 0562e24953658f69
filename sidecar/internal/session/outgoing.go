package session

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
	accepted chan struct{} // nil without a Body
	ended    chan struct{} // likewise

	// Guarded by the session's lock.
	watcher      Watcher
	answered     chan struct{} // made when somebody waits for it
	response     *protocol.Message
	responseBody *link.BodyReader
	err          error
}

// Start sends a request, and does not block. After an error nothing was sent.
func (s *Session) Start(m *protocol.Message, withBody bool) (*Outgoing, error) {
	out := new(Outgoing)
	return out, s.Send(out, m, withBody, nil)
}

// Send is Start with a zero Outgoing of the caller's. The watcher, if any, is woken once Response would not block, which may be
// before Send returns.
func (s *Session) Send(out *Outgoing, m *protocol.Message, withBody bool, watcher Watcher) (err error) {
	system := m.Target.Machine == protocol.System
	if !system && s.conn.Backlog() >= protocol.MaxQueuedBytes {
		return protocol.Errorf(protocol.Busy, "the queue to %s is at its limit of %v", s.far, protocol.Size(protocol.MaxQueuedBytes))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining {
		return ErrOver
	}
	if !system && len(s.outgoing) >= protocol.MaxCallsOut {
		return protocol.Errorf(protocol.Busy, "the limit of %d calls in flight from one machine is reached", protocol.MaxCallsOut)
	}
	s.lastID++
	m.ID, m.Action = s.lastID, protocol.ActionRequest
	out.session, out.id, out.watcher = s, s.lastID, watcher
	if withBody {
		out.accepted, out.ended = make(chan struct{}), make(chan struct{})
		out.Body, err = s.conn.SendWithBody(m)
	} else {
		err = s.conn.Send(m)
	}
	if err != nil {
		return ErrOver
	}
	s.outgoing[out.id] = out
	return nil
}

func (s *Session) deliver(m *protocol.Message, body *link.BodyReader) {
	var watcher Watcher
	s.mu.Lock()
	switch out := s.outgoing[m.ID]; {
	case out == nil:
		body.Close()
	case out.response == nil && out.err == nil:
		out.response, out.responseBody = m, body
		watcher = out.settle()
	default: // a second response says why the first one's stream broke
		body.Close()
		if err := m.Err(); err != nil {
			watcher = out.fail(err)
		}
	}
	s.mu.Unlock()
	wake(watcher)
}

// settle runs under the session's lock, at the first response or fault. It returns whom to wake after that.
func (o *Outgoing) settle() Watcher {
	if o.answered != nil {
		close(o.answered)
	}
	return o.watcher
}

// IsWhole reports whether the response has come, has no stream and reports no error. It does not block.
func (o *Outgoing) IsWhole() bool {
	o.session.mu.Lock()
	defer o.session.mu.Unlock()
	return o.response != nil && o.responseBody == nil && o.response.Err() == nil
}

// Response blocks for the answer. The body, if any, is released with the Outgoing.
func (o *Outgoing) Response(ctx context.Context) (*protocol.Message, *link.BodyReader, error) {
	o.session.mu.Lock()
	if o.response == nil && o.err == nil && o.answered == nil {
		o.answered = make(chan struct{})
	}
	answered := o.answered
	o.session.mu.Unlock()
	if answered != nil {
		select {
		case <-answered:
		case <-ctx.Done():
			return nil, nil, context.Cause(ctx)
		}
	}
	if o.response == nil { // neither changes once the call is settled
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

// accept is too late after a refusal, since the next attempt may count on having all of the body.
func (o *Outgoing) accept() {
	refused := o.response != nil && o.response.Undelivered
	if o.accepted != nil && !isClosed(o.accepted) && o.err == nil && !refused {
		close(o.accepted)
	}
}

// fail runs under the session's lock, and returns whom to wake after it. The first cause is kept.
func (o *Outgoing) fail(cause error) (watcher Watcher) {
	if o.err != nil {
		return nil
	}
	o.err = cause
	if o.response == nil {
		watcher = o.settle()
	}
	o.responseBody.Close()
	if o.Body != nil {
		o.Body.Abort()
		close(o.ended)
	}
	return watcher
}

// Abandon tells the handler's sidecar that the app has gone.
func (o *Outgoing) Abandon() { o.session.conn.Signal(o.id, protocol.SignalLeft) }

// Close releases the call. Unless it is complete, the handler is told that nobody waits for it any more.
func (o *Outgoing) Close(complete bool, cause error) {
	var watcher Watcher
	s := o.session
	s.mu.Lock()
	if s.outgoing[o.id] == o {
		if !complete && (o.response == nil || o.responseBody != nil) {
			s.conn.Signal(o.id, protocol.SignalCancel)
		}
		if cause == nil {
			cause = context.Canceled
		}
		watcher = o.fail(cause)
		delete(s.outgoing, o.id)
		s.noteIdle()
	}
	s.mu.Unlock()
	wake(watcher)
}
