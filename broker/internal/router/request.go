package router

import (
	"bytes"
	"cmp"
	"context"
	"log/slog"
	"strconv"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	// A full queue keeps a reserve for small requests from senders with few calls in flight, so that a flood cannot
	// shut them out. It lies beyond the one large frame by which a flood may overshoot the limit.
	modestReserve = protocol.MaxQueuedBytes / 4
	modestCalls   = 16
	modestPayload = protocol.MaxInline + protocol.MaxHeadSize
	// maxHeldBytes bounds one machine's large frames in flight, which the router or a sidecar keeps until they are answered.
	maxHeldBytes = 64 << 20
	// maxUnread is how many streamed answers a machine may leave waiting before its new calls to their handlers are refused.
	maxUnread = 256
	// maxAttempts bounds the devices that the router tries for one call of a qconn client.
	maxAttempts = 8
)

// Handle takes a frame of a session that is not a system message. It does not block, and keeps neither m nor its payload.
func (r *Router) Handle(s *Session, m *protocol.Message, body *link.BodyReader) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.handle(s, m, body)
}

func (r *Router) handle(s *Session, m *protocol.Message, body *link.BodyReader) {
	switch {
	case m.Action == protocol.ActionRequest:
		if err := r.request(s, m, body); err != nil {
			body.Close()
			s.refuse(m.ID, err)
		}
	case m.Action == protocol.ActionResponse && s.handled[m.ID] != nil:
		r.respond(s.handled[m.ID], m, body)
	case m.Action == protocol.ActionAck:
		body.Close()
		r.ack(s, m)
	default:
		body.Close() // an answer for a caller that has gone, or to a notice
	}
}

func (r *Router) request(s *Session, m *protocol.Message, body *link.BodyReader) error {
	now := time.Now()
	target, err := m.Target.Normalize()
	tooLong := len(m.Type) > protocol.MaxMessageLength || len(m.RequestID) > protocol.MaxNameLength
	if tooLong {
		m.Type = protocol.Clip(m.Type, protocol.MaxMessageLength) // a refusal quotes it, while all calls wait for the lock
	}
	role, denial := r.authorize(s, m.Role, m.Type, now)
	switch {
	case !s.connected(now):
		err = denial
	case err != nil:
	case tooLong:
		err = protocol.Errorf(protocol.InvalidRequest, "a message type has at most %d bytes", protocol.MaxMessageLength)
	case s.made[m.ID] != nil:
		err = protocol.Errorf(protocol.InvalidRequest, "the ID %d belongs to a call in flight", m.ID)
	case denial != nil:
		err = denial
	case s.presence.callsOut >= protocol.MaxCallsOut:
		err = protocol.Errorf(protocol.Busy, "the limit of %d calls in flight from one machine is reached", protocol.MaxCallsOut)
	case len(m.Payload) > modestPayload && s.presence.heldBytes >= maxHeldBytes:
		err = protocol.Errorf(protocol.Busy, "the limit of %v in large requests in flight from one machine is reached", protocol.Size(maxHeldBytes))
	case m.Type == protocol.MsgPing && (len(m.Payload) > 0 || body != nil || m.Enveloped || m.Handshake): // it needs no right to submit
		err = errNoPing()
	case s.presence.unread.Load() >= maxUnread && r.leavesUnread(s.presence, target.Machine, m.Type):
		err = protocol.Errorf(protocol.Busy, "the limit of %d answers that wait for one machine to read them is reached", maxUnread)
	default:
		m.Target, m.Role = target, role
		if m.RequestID == "" {
			m.RequestID = pki.NewID(protocol.RequestIDSize)
		}
		err = r.forward(s, m, body, now, nil)
	}
	if err != nil {
		r.noteRefusal(s, target, m.Type, err)
	}
	return err
}

// handling is one message type on one machine.
type handling struct{ machine, message string }

// leavesUnread reports whether one of a machine's unread answers comes from this handling. It looks afresh only now and
// then, since a machine can have thousands of calls.
func (r *Router) leavesUnread(p *presence, machine, message string) bool {
	const fresh = 50 * time.Millisecond
	if time.Since(p.unreadAt) > fresh {
		p.unreadAt, p.unreadFrom = time.Now(), make(map[handling]bool)
		for c := range p.made() {
			if c.callerSlow.Load() {
				p.unreadFrom[handling{c.callee.presence.machine.Name, c.message}] = true
			}
		}
	}
	return p.unreadFrom[handling{machine, message}]
}

// forward sends a checked request to the first route that takes it. Only a qconn client leaves the router a choice.
func (r *Router) forward(s *Session, m *protocol.Message, body *link.BodyReader, now time.Time, tried []route) error {
	q := r.newSearch(s, protocol.Resolve{Target: m.Target, Message: m.Type, Role: m.Role}, now)
	q.Target.Machine, q.skip = r.presentName(m), tried
	found, err := q.find()
	s.turn++
	for i := range found {
		to := found[(s.turn+i)%len(found)]
		var c *call
		if c, err = r.start(s, to, m, body); err == nil {
			if m.Target.Machine == "" && body == nil && len(tried) < maxAttempts {
				c.request, c.tried = m.Clone(), append(tried, to)
			}
			break
		}
	}
	return err
}

func (r *Router) start(caller *Session, to route, m *protocol.Message, body *link.BodyReader) (*call, error) {
	callee, machine := to.presence.current, to.presence.machine
	// A machine may move while a call is on its way. That call follows it once.
	if caller.trunk != nil && m.Signal == protocol.SignalForwarded {
		callee = to.presence.local
		if callee == nil {
			return nil, protocol.Errorf(protocol.MachineOffline, "%s is moving between brokers", machine.Name)
		}
	}
	room := protocol.MaxQueuedBytes - callee.conn.Backlog()
	if caller.presence.callsOut < modestCalls && len(m.Payload) <= modestPayload {
		room += r.config.MaxFrame + modestReserve
	}
	switch {
	case m.Peer != "" && m.Peer != machine.ID:
		return nil, protocol.Errorf(protocol.MachineOffline, "the name %s has passed to another machine", machine.Name)
	case callee.conn.IsQconn() && (m.Enveloped || body != nil):
		return nil, protocol.Errorf(protocol.UnsealedPeer, "%s is a qconn client, which cannot open a sealed call", machine.Name)
	case len(callee.handled) >= protocol.MaxCallsIn:
		return nil, protocol.Errorf(protocol.Busy, "%s is at its limit of %d calls in flight", machine.Name, protocol.MaxCallsIn)
	case callee.trunk != nil && len(callee.trunk.calls) >= maxTrunkCalls:
		return nil, protocol.Errorf(protocol.Busy, "the limit of %d calls in flight from one broker to another is reached", maxTrunkCalls)
	case room <= 0:
		return nil, protocol.Errorf(protocol.Busy, "the queue to %s is at its limit of %v", machine.Name, protocol.Size(protocol.MaxQueuedBytes))
	}
	sender := caller.presence.machine
	delivery := &protocol.Message{
		ID: callee.nextID(), Action: protocol.ActionRequest, Type: m.Type, Payload: m.Payload,
		Target: protocol.Target{Machine: cmp.Or(m.Target.Machine, machine.Name), Device: to.device}, From: protocol.Target{Machine: sender.Name},
		Enveloped: m.Enveloped, Handshake: m.Handshake, Peer: sender.ID, RequestID: m.RequestID,
	}
	if !callee.conn.IsQconn() {
		delivery.Role, delivery.Site = m.Role, sender.Labels.Site()
	}
	if callee.trunk != nil { // the other broker checks the sender by its ID and its certificate's counter
		delivery.From, delivery.Peer = protocol.Target{Machine: sender.ID, Device: strconv.FormatUint(caller.counter, 10)}, machine.ID
		if caller.trunk != nil {
			delivery.Signal = protocol.SignalForwarded
		}
	}
	if err := r.checkSize(callee, delivery); err != nil {
		return nil, err
	}
	c := &call{
		caller: caller, callerID: m.ID, callee: callee, calleeID: delivery.ID,
		device: to.device, message: m.Type, role: m.Role, requestID: m.RequestID, handshake: m.Handshake || m.Type == protocol.MsgPing,
	}
	if len(m.Payload) > modestPayload {
		c.heldBytes = len(m.Payload)
	}
	if err := r.send(c, callee, delivery, body); err != nil {
		return nil, protocol.Errorf(protocol.MachineOffline, "the link to %s has just closed", machine.Name)
	}
	r.open(c)
	if logger := r.config.Logger; logger.Enabled(context.Background(), slog.LevelDebug) {
		logger.Debug("routing a call", "request_id", m.RequestID, "from", sender.Name, "to", delivery.Target.String(), "message", m.Type)
	}
	return c, nil
}

// checkSize refuses a frame that the names which the broker adds take past the limit, since a qconn client may close
// its connection over it. A sidecar allows for them, but not for what a broker with a higher limit has let in.
func (r *Router) checkSize(to *Session, m *protocol.Message) error {
	size := len(m.Payload) + len(m.Error) + len(m.Hint) + len(m.Code)
	if to.conn.IsQconn() && size+protocol.FrameOverhead > r.config.MaxFrame {
		var frame bytes.Buffer
		if err := protocol.Encode(&frame, m, protocol.ALPNQconn); err != nil {
			return err
		}
		size = frame.Len()
	}
	if size <= r.config.MaxFrame {
		return nil
	}
	return protocol.Errorf(protocol.TooLarge, "message too large: a frame for %s has at most %v, with its names",
		to.presence.machine.Name, protocol.Size(r.config.MaxFrame))
}

// reroute tries another device after one has said that it did not deliver the request.
func (r *Router) reroute(c *call, refusal error) {
	r.config.Metrics.Failed(refusal)
	r.forget(c)
	now := time.Now()
	_, err := r.authorize(c.caller, c.role, c.message, now)
	if err != nil || r.forward(c.caller, c.request, nil, now, c.tried) != nil {
		c.caller.refuse(c.callerID, cmp.Or(err, refusal))
	}
}

func (s *Session) refuse(id uint64, err error) { s.report(protocol.Refusal(id, err)) }

// report sends an error of the broker's own.
func (s *Session) report(m *protocol.Message) {
	m.Target, m.From = protocol.Target{Machine: s.presence.machine.Name}, protocol.Target{Machine: protocol.System}
	_ = s.conn.Send(m) // a caller whose link has ended knows already
}
