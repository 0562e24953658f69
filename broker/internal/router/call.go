package router

import (
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/meter"
)

// An answer to a caller with this backlog is dropped, unless it is as small as the error that would replace it.
const (
	answerBacklog = 2 * protocol.MaxQueuedBytes
	smallAnswer   = 512
)

// call is a request that has been sent on, until its answer and both bodies are through.
type call struct {
	caller, callee     *Session
	callerID, calleeID uint64

	device, message, role, requestID string
	handshake                        bool // it is not counted as a call
	heldBytes                        int
	began                            time.Duration // since the router's epoch

	// Written by the goroutines that copy its bodies.
	lastSign   atomic.Int64 // since the router's epoch
	callerSlow atomic.Bool  // the answer waits for the caller to read, which is no silence of the handler

	// Guarded by the router's lock.
	due      time.Duration // when to look at its silence, since the router's epoch
	slot     int           // from 1, among the deadlines; 0 if it has none
	bodies   []splice
	flowing  int
	broken   bool // one of them is
	accepted bool
	answered bool
	mayIdle  bool // its answer is of unknown length
	endless  bool // and has no end of its own
	left     bool // the caller's app has
	ended    bool
	request  *protocol.Message // kept if the router may try another device
	tried    []route
}

type splice struct {
	from *link.BodyReader
	to   *link.BodyWriter
}

func (r *Router) open(c *call) {
	if c.caller.made == nil {
		c.caller.made = make(map[uint64]*call)
	}
	if c.callee.handled == nil {
		c.callee.handled = make(map[uint64]*call)
	}
	c.caller.made[c.callerID], c.callee.handled[c.calleeID] = c, c
	c.caller.presence.callsOut++
	c.caller.presence.heldBytes += c.heldBytes
	r.touch(c)
	c.began = time.Duration(c.lastSign.Load())
	if c.caller.trunk != nil {
		c.caller.trunk.calls[c.callerID] = c
	}
	if c.callee.trunk != nil { // the handler's broker keeps the time
		c.callee.trunk.calls[c.calleeID] = c
		return
	}
	r.watchSilence(c)
}

// send queues a frame of a call, and starts to copy its body.
func (r *Router) send(c *call, to *Session, m *protocol.Message, body *link.BodyReader) error {
	if body == nil {
		return to.conn.Send(m)
	}
	writer, err := to.conn.SendWithBody(m)
	if err != nil {
		return err
	}
	isAnswer := m.Action == protocol.ActionResponse
	c.bodies = append(c.bodies, splice{from: body, to: writer})
	c.flowing++
	r.splices.Go(func() {
		err := link.Splice(writer, body, func(writing int) {
			r.touch(c)
			if isAnswer {
				c.noteSlow(writing > 0)
			}
		})
		if isAnswer {
			c.noteSlow(false)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		// A broken request body ends nothing: the handler may have stopped reading because its answer is on the way.
		c.broken = c.broken || err != nil
		c.flowing--
		if err != nil && isAnswer {
			r.end(c, protocol.Errorf(protocol.HandlerFailed, "the answer from %s broke off", c.callee.presence.machine.Name))
		} else if c.answered && c.flowing == 0 {
			if c.broken && c.callee.trunk != nil && !c.ended { // the other broker may wait for a stream that was never opened
				c.callee.conn.Signal(c.calleeID, protocol.SignalCancel)
			}
			r.forget(c)
		}
	})
	return nil
}

func (c *call) noteSlow(slow bool) {
	if was := c.callerSlow.Swap(slow); slow && !was {
		c.caller.presence.unread.Add(1)
	} else if was && !slow {
		c.caller.presence.unread.Add(-1)
	}
}

func (r *Router) ack(s *Session, m *protocol.Message) {
	switch c := s.handled[m.ID]; {
	case m.Signal == protocol.SignalDrain || m.Signal == protocol.SignalDrained:
		r.signal(s, m.Signal)
	case m.Signal == protocol.SignalStaying:
		s.asked, s.staying = false, true
	case m.Signal == protocol.SignalCancel:
		if c := s.made[m.ID]; c != nil {
			r.cancel(c, meter.ErrCancelled)
		}
	case m.Signal == protocol.SignalLeft:
		if c := s.made[m.ID]; c != nil && c.mayIdle && !c.left {
			c.left = true
			c.callee.conn.Signal(c.calleeID, protocol.SignalLeft)
		}
	case c == nil:
	case m.Signal == protocol.SignalAccepted && !c.accepted && !c.caller.conn.IsQconn():
		c.accepted = true
		r.touch(c)
		c.caller.conn.Signal(c.callerID, protocol.SignalAccepted)
	case m.Signal == 0:
		// A sidecar leaves timeouts to the broker. A qconn client keeps its own, and so needs the ack.
		r.touch(c)
		if (c.caller.qconn || c.caller.trunk != nil) && c.caller.conn.Backlog() < protocol.MaxQueuedBytes {
			_ = c.caller.conn.Send(c.reply(protocol.ActionAck))
		}
	}
}

// reply starts a frame for the caller, in the name of whoever handles the call.
func (c *call) reply(action protocol.Action) *protocol.Message {
	m := &protocol.Message{ID: c.callerID, Action: action}
	if c.caller.conn.IsQconn() {
		m.Target = protocol.Target{Machine: c.caller.presence.machine.Name}
		m.From = protocol.Target{Machine: c.callee.presence.machine.Name, Device: c.device}
	}
	return m
}

func (r *Router) respond(c *call, m *protocol.Message, body *link.BodyReader) {
	failure, size := m.Err(), len(m.Payload)+len(m.Error)+len(m.Hint)+len(m.Code)
	if failure != nil || c.answered {
		body.Close()
		body = nil
	}
	switch {
	case c.answered && failure == nil:
		return
	case failure != nil && m.Undelivered && c.request != nil && !c.answered:
		r.reroute(c, failure)
		return
	case c.caller.conn.IsQconn() && (m.Enveloped || body != nil):
		body.Close()
		r.end(c, protocol.Errorf(protocol.HandlerFailed, "the answer is not one that a qconn client can read"))
		return
	case size > smallAnswer && c.caller.conn.Backlog() >= answerBacklog:
		body.Close()
		r.end(c, protocol.Errorf(protocol.OutcomeUnknown, "the answer was dropped, because more than %v wait for this machine's link",
			protocol.Size(answerBacklog)))
		return
	}
	answer := c.reply(protocol.ActionResponse)
	answer.Payload, answer.Enveloped, answer.Handshake = m.Payload, m.Enveloped, m.Handshake
	answer.Error, answer.Code, answer.Hint, answer.Undelivered = m.Error, m.Code, m.Hint, m.Undelivered && !c.answered
	if body != nil && m.MayIdle {
		c.mayIdle, c.endless = true, m.Signal == protocol.SignalEndless
		if answer.MayIdle = true; c.endless {
			answer.Signal = protocol.SignalEndless
		}
	}
	if c.callee.trunk != nil && m.From.Machine == protocol.System {
		answer.From = m.From
	} else if c.message == protocol.MsgPing {
		answer.Payload = c.trail(m.Payload)
	}
	if err := r.checkSize(c.caller, answer); err != nil {
		r.end(c, err)
		return
	}
	switch {
	case c.answered, failure == nil && c.handshake, m.Handshake:
	case failure == nil:
		r.config.Metrics.Answered(time.Since(r.epoch) - c.began)
	default:
		r.config.Metrics.Failed(failure)
	}
	c.answered = true
	switch err := r.send(c, c.caller, answer, body); {
	case err != nil:
		body.Close()
		r.cancel(c, meter.ErrCancelled)
	case body == nil:
		r.forget(c)
	case m.MayIdle:
		r.deadlines.drop(c)
	default:
		r.touch(c)
	}
}

// end cuts a call short, and tells both sides.
func (r *Router) end(c *call, cause error) {
	if !c.ended {
		c.caller.report(protocol.Failure(c.callerID, cause))
		r.cancel(c, cause)
	}
}

// cancel cuts a call short, and tells its handler.
func (r *Router) cancel(c *call, cause error) {
	if !c.answered {
		r.config.Metrics.Failed(cause)
	}
	if !c.callee.conn.IsQconn() {
		c.callee.conn.Signal(c.calleeID, protocol.SignalCancel)
	}
	r.forget(c)
}

func (r *Router) forget(c *call) {
	if c.ended {
		return
	}
	c.ended = true
	r.deadlines.drop(c)
	for _, body := range c.bodies {
		body.from.Close()
		body.to.Abort()
	}
	delete(c.caller.made, c.callerID)
	delete(c.callee.handled, c.calleeID)
	c.caller.presence.callsOut--
	c.caller.presence.heldBytes -= c.heldBytes
	if c.callee.trunk != nil {
		delete(c.callee.trunk.calls, c.calleeID)
	}
	if c.caller.trunk != nil {
		delete(c.caller.trunk.calls, c.callerID)
		r.tidy(c.caller.presence)
	}
	for _, s := range []*Session{c.caller, c.callee} {
		if s.draining {
			s.lastCall = time.Now()
			r.closeIfDrained(s)
		}
	}
}
