package router

import (
	"iter"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// presence is a machine that is online, here or at another broker. The router's lock guards it.
type presence struct {
	machine    *registry.Machine
	formerName string     // from before a rename
	sessions   []*Session // its links to this broker, the oldest first
	remote     []*Session // its links to others, as trunks carry calls to them
	guests     []*Session // the same, as trunks carry calls from them
	local      *Session   // of the sessions, the one that takes calls
	current    *Session   // where new calls go; nil while the machine takes none
	announced  Whereabouts
	sighted    Sighting
	offer      *offer // what the route table says about it
	callsOut   int
	heldBytes  int          // of its large requests in flight
	unread     atomic.Int64 // answers that wait for it to read; not guarded by the lock
	alarm      *time.Timer  // for the next change that the clock brings

	unreadFrom map[handling]bool
	unreadAt   time.Time
}

// made yields the machine's calls in flight. The loop may end them.
func (p *presence) made() iter.Seq[*call] {
	return func(yield func(*call) bool) {
		for _, s := range slices.Concat(p.sessions, p.guests) {
			for _, c := range s.made {
				if !yield(c) {
					return
				}
			}
		}
	}
}

func (r *Router) presenceOf(id string) *presence {
	if r.known[id] == nil {
		r.known[id] = &presence{machine: &registry.Machine{ID: id}}
		r.noteReturn(id)
	}
	return r.known[id]
}

// presentName returns the name under which a request's machine is routed. A caller that has named the machine by its ID
// too may be a moment behind a rename, or in a cluster ahead of it.
func (r *Router) presentName(m *protocol.Message) string {
	if p := r.known[m.Peer]; p != nil && m.Target.Machine != "" && (m.Target.Machine == p.formerName || m.Target.Machine == p.machine.NextName) {
		return p.machine.Name
	}
	return m.Target.Machine
}

// tidy forgets a machine that has no link to any broker, and no call.
func (r *Router) tidy(p *presence) {
	if len(p.sessions)+len(p.remote) > 0 || slices.ContainsFunc(p.guests, func(s *Session) bool { return len(s.made) > 0 }) || r.known[p.machine.ID] != p {
		return
	}
	for _, guest := range p.guests {
		delete(guest.trunk.sessions, p.machine.ID)
	}
	delete(r.known, p.machine.ID)
	if p.alarm != nil {
		p.alarm.Stop()
	}
}

// newest returns its latest link to any broker, or nil.
func (p *presence) newest() (found *Session) {
	for _, s := range slices.Concat(p.sessions, p.remote) {
		if found == nil || s.follows(found) {
			found = s
		}
	}
	return found
}

// refresh brings a machine's links, routes and calls in line with its record and the clock.
func (r *Router) refresh(p *presence) {
	now := time.Now()
	machine := r.config.Registry.Machine(p.machine.ID)
	if machine != nil {
		if machine.Name != p.machine.Name {
			p.formerName = p.machine.Name
		}
		p.machine = machine
	} else { // it has expired, or another broker is ahead of this one
		p.machine = &registry.Machine{ID: p.machine.ID, Name: p.machine.Name}
	}
	for _, s := range slices.Clone(p.sessions) {
		switch {
		case machine == nil:
			s.conn.Close(link.ReasonDone, "the machine's record has expired")
		case machine.Revoked || s.counter < machine.Floor:
			s.conn.Close(link.ReasonRevoked, "client revoked")
		default:
			continue
		}
		r.detach(s)
	}
	if r.known[p.machine.ID] != p {
		return
	}
	machine = p.machine
	standing := machine.Standing(now)
	for _, s := range p.sessions {
		r.tell(s, standing)
	}
	r.elect(p)
	if p.alarm != nil {
		p.alarm.Stop()
	}
	if next := machine.NextChange(now); !next.IsZero() {
		p.alarm = time.AfterFunc(next.Sub(now)+time.Millisecond, func() { r.MachineChanged(machine.ID) })
	}
	r.review(p, now) // last, since a guest is forgotten with its last call, and its alarm too
}

// elect picks the newest link that takes calls, and updates the routes to the machine.
func (r *Router) elect(p *presence) {
	p.local = nil
	for _, s := range p.sessions {
		if !s.draining && s.standing.State == protocol.StateConnected && (!s.standby || p.local == nil) {
			p.local = s
		}
	}
	p.current = p.local
	for _, s := range p.remote {
		better := p.current == nil || p.current.standby && !s.standby || p.current.standby == s.standby && s.follows(p.current)
		if better && !s.closed && s.connected(time.Now()) {
			p.current = s
		}
	}
	r.updateRoutes(p)
	r.announce(p)
	r.sight(p)
}

// connected reports whether a link may make and handle calls. One to a broker that is behind may be a replaced host's.
func (s *Session) connected(now time.Time) bool {
	return s.presence.machine.Connected(now) && s.counter >= s.presence.machine.Floor
}

// tell applies a standing to a link, and lets its peer know if that is news.
func (r *Router) tell(s *Session, standing protocol.StateChange) {
	if s.conn.IsQconn() {
		standing = protocol.StateChange{State: standing.State, Until: standing.Until}
	}
	was := s.standing
	s.standing = standing
	connected := standing.State == protocol.StateConnected
	s.conn.RefuseBodies(!connected)
	if connected {
		s.conn.SetFrameLimit(r.config.MaxFrame)
	} else {
		s.conn.SetFrameLimit(r.config.MaxUnapproved)
	}
	sameUntil := was.Until == standing.Until || was.Until != nil && standing.Until != nil && was.Until.Equal(*standing.Until)
	sameRights := slices.Equal(was.Roles, standing.Roles) && maps.Equal(was.Labels, standing.Labels)
	sameNames := was.Name == standing.Name && was.NextName == standing.NextName
	if was.State == 0 || was.State == standing.State && sameUntil && was.Cloned == standing.Cloned && sameRights && sameNames {
		return
	}
	r.routes.withdrawAll(s)
	s.notify(protocol.MsgStateChange, protocol.Marshal(standing))
}

// review cuts the machine's open calls that would no longer be let through.
func (r *Router) review(p *presence, now time.Time) {
	for _, s := range slices.Concat(p.sessions, p.remote, p.guests) {
		for _, calls := range []map[uint64]*call{s.made, s.handled} {
			for _, c := range calls {
				caller, callee := c.caller.presence.machine, c.callee.presence.machine
				err := r.roles.Check(caller.Party(now), callee.Party(now), c.role, c.message)
				switch {
				case !c.caller.connected(now):
					r.end(c, errNotApproved(caller))
				case !c.callee.connected(now):
					r.end(c, protocol.Errorf(protocol.OutcomeUnknown, "%s lost its approval during the call", callee.Name))
				case err != nil:
					r.end(c, err)
				}
			}
		}
	}
}

func errNotApproved(m *registry.Machine) error {
	return protocol.Errorf(protocol.NotApproved, "%s is waiting for approval", m.Name).
		WithHint("on the broker, run: qmesh admin machine approve %s", m.Name)
}
