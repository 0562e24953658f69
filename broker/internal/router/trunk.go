package router

import (
	"slices"
	"strconv"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// maxTrunkCalls is what a link has streams for.
const maxTrunkCalls = protocol.MaxCallsOut + protocol.MaxCallsIn

// Trunk is a link between two brokers, on which calls run from the one that dialled to the other. Each machine at its
// far end stands here as a Session, so a call over it is checked, ended and reviewed like any other. Both brokers
// check it. A request on a trunk has the sender's ID in From, with the counter of its certificate as the device.
type Trunk struct {
	conn   *link.Conn
	broker string

	// Guarded by the router's lock.
	sessions map[string]*Session // by machine ID
	calls    map[uint64]*call
	lastID   uint64
}

// NewTrunk returns one that must be closed with CloseTrunk.
func NewTrunk(conn *link.Conn, broker string) *Trunk {
	return &Trunk{conn: conn, broker: broker, sessions: make(map[string]*Session), calls: make(map[uint64]*call)}
}

// Whereabouts is what a broker tells the others of a machine that has, or had, a link to it.
type Whereabouts struct {
	MachineID string `cbor:"1,keyasint"`
	Online    bool   `cbor:"2,keyasint,omitempty"`
	Takes     bool   `cbor:"3,keyasint,omitempty"` // calls
	// Since orders a machine's links across brokers. It is a time, but never lower than that of one that was known.
	Since         int64  `cbor:"4,keyasint,omitempty"`
	Instance      string `cbor:"5,keyasint,omitempty"`
	Counter       uint64 `cbor:"6,keyasint,omitempty"`
	Qconn         bool   `cbor:"7,keyasint,omitempty"`
	AllowUnsealed bool   `cbor:"8,keyasint,omitempty"`
	Link          Link   `cbor:"9,keyasint,omitzero"`
	Standby       bool   `cbor:"10,keyasint,omitempty"`
	// Stranded says that the machine is offline because its broker stops.
	Stranded bool `cbor:"11,keyasint,omitempty"`
}

func (r *Router) announce(p *presence) {
	if r.config.Announce == nil {
		return
	}
	var now Whereabouts
	s := p.local
	if s == nil && len(p.sessions) > 0 {
		s = p.sessions[len(p.sessions)-1]
	}
	if s != nil {
		now = Whereabouts{
			Online: true, Takes: p.local != nil, Since: s.since, Instance: s.hello.Instance, Counter: s.counter,
			Qconn: s.qconn, AllowUnsealed: s.hello.AllowUnsealed, Link: s.link(), Standby: s.standby,
		}
	}
	if now != p.announced {
		p.announced, now.MachineID, now.Stranded = now, p.machine.ID, !now.Online && r.stopping
		r.config.Announce(now)
	}
}

// Locate takes news from the broker that a trunk was dialled to. A newer link there ousts those of another process here.
func (r *Router) Locate(t *Trunk, news Whereabouts) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := t.sessions[news.MachineID]
	switch {
	case !news.Online && s != nil:
		r.stranding = news.Stranded
		r.dropStandIn(s)
		r.stranding = false
		return
	case !news.Online:
		return
	case s == nil:
		s = r.standIn(t, news.MachineID)
		s.presence.remote = append(s.presence.remote, s)
	}
	inUse := !news.Standby && (s.standby || s.since != news.Since) // as of this news
	s.hello = protocol.Hello{Instance: news.Instance, AllowUnsealed: news.AllowUnsealed}
	s.since, s.counter, s.qconn, s.remote, s.closed = news.Since, news.Counter, news.Qconn, news.Link, !news.Takes
	s.remote.Broker, s.standby = t.broker, news.Standby
	for _, own := range slices.Clone(s.presence.sessions) {
		if s.follows(own) {
			r.supersede(own, s)
			if inUse && !own.gone {
				r.handOver(own, s)
			}
		}
	}
	r.refresh(s.presence)
}

func (r *Router) standIn(t *Trunk, machineID string) *Session {
	s := &Session{conn: t.conn, trunk: t, presence: r.presenceOf(machineID)}
	t.sessions[machineID] = s
	return s
}

// dropStandIn leaves its calls to the trunk, on which their answers may still be under way.
func (r *Router) dropStandIn(s *Session) {
	p, isIt := s.presence, func(other *Session) bool { return other == s }
	s.gone = true
	delete(s.trunk.sessions, p.machine.ID)
	p.remote, p.guests = slices.DeleteFunc(p.remote, isIt), slices.DeleteFunc(p.guests, isIt)
	r.elect(p)
	r.tidy(p)
}

// HandleTrunk takes a frame of a call on a trunk. It does not block.
func (r *Router) HandleTrunk(t *Trunk, m *protocol.Message, body *link.BodyReader) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch c := t.calls[m.ID]; {
	case m.Action == protocol.ActionRequest && c == nil:
		guest := t.sessions[m.From.Machine]
		if guest == nil {
			guest = r.standIn(t, m.From.Machine)
			guest.hello.AllowUnsealed = true // its own broker has seen to that
			guest.presence.guests = append(guest.presence.guests, guest)
			r.refresh(guest.presence)
		}
		guest.counter, _ = strconv.ParseUint(m.From.Device, 10, 64) // else 0, which is under any floor
		r.handle(guest, m, body)
		r.tidy(guest.presence)
	case c == nil || m.Action == protocol.ActionRequest:
		body.Close()
	case c.caller.trunk == t:
		r.handle(c.caller, m, body)
	default:
		// What the other broker says of itself, or of a sender that it does not know yet, the caller would take for its own state.
		if m.From.Machine == protocol.System && m.Undelivered && (m.Code == protocol.BrokerUnreachable || m.Code == protocol.NotApproved) {
			refusal := protocol.Refusal(m.ID, protocol.Errorf(protocol.MachineOffline, "the broker of %s does not take the call", c.callee.presence.machine.Name))
			refusal.From, m = m.From, refusal
		}
		r.handle(c.callee, m, body)
	}
}

// TrunkCalls returns how many are open on it.
func (r *Router) TrunkCalls(t *Trunk) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(t.calls)
}

// CloseTrunk ends the calls of one whose link has closed, and forgets the machines behind it.
func (r *Router) CloseTrunk(t *Trunk) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range t.calls {
		r.end(c, protocol.Errorf(protocol.OutcomeUnknown, "the link between two brokers broke after the request was sent"))
	}
	r.stranding = true
	for _, s := range t.sessions {
		r.dropStandIn(s)
	}
	r.stranding = false
}
