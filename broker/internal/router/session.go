package router

import (
	"errors"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

const (
	// drainPatience is how long a peer has to say that it drains. A qconn client never does, nor a sidecar that is gone.
	drainPatience = 2 * time.Second
	// flushPatience is how long such a peer has to read its last answer, once that has left the queue.
	flushPatience = 2 * time.Second
	flushPoll     = 50 * time.Millisecond
	// handoverPatience is how long a sidecar has to drain its old link by itself.
	handoverPatience = 10 * time.Second
)

// ErrTaken refuses a sidecar that yields, because another host is online as its machine.
var ErrTaken = errors.New("another host is connected with this machine's key: its disk was cloned")

// Session is one link of a machine, or stands in for one to another broker.
type Session struct {
	trunk    *Trunk // set for a stand-in, whose conn is the trunk's
	remote   Link   // likewise
	qconn    bool
	since    int64
	ousted   func()
	conn     *link.Conn
	hello    protocol.Hello // empty for a qconn client
	counter  uint64         // of the certificate that it showed
	presence *presence

	// Guarded by the router's lock.
	standing  protocol.StateChange
	made      map[uint64]*call // by the ID that the peer chose
	handled   map[uint64]*call // by the ID that the router chose
	lastID    uint64
	turn      int                 // spreads the calls for which the router picks the device
	topics    map[string]struct{} // of the routes that the peer has cached
	standby   bool                // it has not shown that the broker's hello got through, so an older link is preferred
	flushedAt time.Time           // when its queue was last seen holding something, while it drains
	lastCall  time.Time           // when its last call ended, while it drains
	draining  bool                // it is given no new calls
	closed    bool                // it may make none
	drained   bool                // the peer has all that it was sent, so the link may go when the router has too
	mute      bool                // the peer will never say so
	asked     bool                // to move to another broker, and it has not answered
	staying   bool                // it was asked to move to another broker, and cannot
	gone      bool
}

// Arrival is a link whose certificate the registry has admitted.
type Arrival struct {
	Conn      *link.Conn
	MachineID string
	Counter   uint64
	Hello     protocol.Hello
	// Welcome is called before anything else can be sent on the link. It must not block.
	Welcome func(protocol.StateChange)
	// Ousted is called if another process takes the machine's place. It must see the link closed, and not block.
	Ousted func()
}

// Attach makes a link its machine's current one. Older links of the same process keep their open calls. Those of
// another process lose theirs at once.
func (r *Router) Attach(a Arrival) (*Session, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	machine := r.config.Registry.Machine(a.MachineID)
	switch {
	case r.refusal != nil:
		return nil, r.refusal
	case machine == nil:
		return nil, protocol.Errorf(protocol.NotFound, "the machine's record has expired")
	case machine.Revoked || a.Counter < machine.Floor:
		return nil, protocol.Errorf(protocol.Revoked, "client revoked")
	}
	p := r.presenceOf(machine.ID)
	s := &Session{conn: a.Conn, hello: a.Hello, counter: a.Counter, qconn: a.Conn.IsQconn(), ousted: a.Ousted, presence: p, since: time.Now().UnixNano()}
	older := slices.Clone(p.sessions)
	if slices.ContainsFunc(p.remote, func(other *Session) bool { return other.counter > s.counter }) {
		return nil, registry.ErrSuperseded // which this broker's registry has yet to hear
	}
	if a.Hello.Yield && slices.ContainsFunc(slices.Concat(older, p.remote), func(old *Session) bool { return !s.continues(old) }) {
		return nil, ErrTaken
	}
	if newest := p.newest(); newest != nil {
		s.since = max(s.since, newest.since+1)
	}
	if len(older) == 0 {
		r.linked++
	}
	p.machine, p.sessions = machine, append(p.sessions, s)
	s.standby = !s.qconn && (len(older) > 0 || slices.ContainsFunc(p.remote, s.continues))
	// Its other address, or a balancer, has led it back here, and would do so again.
	s.staying = slices.ContainsFunc(older, func(old *Session) bool { return old.asked && s.continues(old) })
	r.tell(s, machine.Standing(time.Now()))
	a.Welcome(s.standing)
	for i, old := range older {
		if s.continues(old) && len(older)-i >= protocol.MaxLinks {
			old.conn.Close(link.ReasonBusy, "the machine has too many links")
			r.detach(old)
		} else {
			r.supersede(old, s)
		}
	}
	r.refresh(p)
	return s, nil
}

// supersede deals with a link that a newer one follows. A sidecar drains its own.
func (r *Router) supersede(old, next *Session) {
	if !next.continues(old) {
		old.ousted()
		r.detach(old)
	} else if old.qconn {
		r.retire(old)
	}
}

// continues reports whether s comes from the same process as old. Of a qconn client, only a renewal shows that.
func (s *Session) continues(old *Session) bool {
	if s.qconn {
		return old.qconn && old.counter < s.counter
	}
	return !old.qconn && old.hello.Instance == s.hello.Instance
}

// follows orders a machine's links. A broker that is behind may admit a certificate that has been replaced, so time comes second.
func (s *Session) follows(other *Session) bool {
	return s.counter > other.counter || s.counter == other.counter && s.since > other.since
}

func (s *Session) link() Link {
	if s.trunk != nil {
		return s.remote
	}
	return Link{Remote: s.conn.RemoteAddr().String(), Transport: string(s.conn.Transport()), Version: s.hello.Build.Version}
}

// nextID returns one for a request on the link.
func (s *Session) nextID() uint64 {
	last := &s.lastID
	if s.trunk != nil {
		last = &s.trunk.lastID
	}
	*last++
	return *last
}

// Detach ends the calls of a link that has closed.
func (r *Router) Detach(s *Session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.detach(s)
}

func (r *Router) detach(s *Session) {
	if s.gone {
		return
	}
	s.gone, s.closed = true, true
	p := s.presence
	p.sessions = slices.DeleteFunc(p.sessions, func(other *Session) bool { return other == s })
	r.routes.forget(s)
	r.elect(p)
	r.tidy(p)
	if len(p.sessions) == 0 {
		r.linked--
		r.noteDeserted()
	}
	for _, calls := range []map[uint64]*call{s.made, s.handled} {
		for _, c := range calls {
			r.end(c, protocol.Errorf(protocol.OutcomeUnknown, "the link to %s broke after the request was sent", p.machine.Name))
		}
	}
}

// retire gives a link no more calls, tells a sidecar so, and closes it once its calls have ended.
func (r *Router) retire(s *Session) {
	if s.draining {
		return
	}
	s.draining = true
	r.elect(s.presence)
	if !s.conn.IsQconn() {
		s.conn.Signal(0, protocol.SignalDrain)
	}
	if s.closed {
		return
	}
	patience := drainPatience
	if s.conn.IsQconn() && r.stopping {
		patience = 0
	}
	time.AfterFunc(patience, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if !s.closed {
			s.closed, s.mute = true, true
			r.closeIfDrained(s)
		}
	})
}

func (r *Router) signal(s *Session, signal protocol.Signal) {
	s.closed, s.mute = true, false
	r.retire(s)
	s.drained = s.drained || signal == protocol.SignalDrained
	r.closeIfDrained(s)
}

func (r *Router) closeIfDrained(s *Session) {
	if s.gone || len(s.made)+len(s.handled) > 0 {
		return
	}
	reason, text := link.ReasonDone, "drained"
	if r.stopping {
		reason, text = link.ReasonShutdown, "the broker is stopping"
	}
	if s.mute && s.conn.Backlog() > 0 && time.Since(s.lastCall) < r.config.RequestTimeout {
		s.flushedAt = time.Now()
	}
	switch {
	case s.drained, s.mute && time.Since(s.lastCall) >= flushPatience && time.Since(s.flushedAt) >= flushPatience:
		s.conn.Close(reason, text)
	case s.mute:
		time.AfterFunc(flushPoll, func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.closeIfDrained(s)
		})
	}
}

// Notify sends a connected machine a request whose response is ignored. It does not block.
func (r *Router) Notify(s *Session, message string, payload []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s.standing.State == protocol.StateConnected {
		s.notify(message, payload)
	}
}

// notify sends a request whose response is ignored.
func (s *Session) notify(message string, payload []byte) {
	_ = s.conn.Send(&protocol.Message{ // a link that has ended needs no news
		ID: s.nextID(), Action: protocol.ActionRequest, Type: message, Payload: payload,
		Target: protocol.Target{Machine: s.presence.machine.Name}, From: protocol.Target{Machine: protocol.System},
	})
}

// Use notes a system message on a session, and reports whether that still speaks for its machine.
func (r *Router) Use(s *Session) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s.standby && !s.gone {
		s.standby = false
		r.elect(s.presence)
		for _, old := range s.presence.sessions[:slices.Index(s.presence.sessions, s)] {
			r.handOver(old, s)
		}
	}
	return !s.gone && !s.mute
}

// handOver retires a link in a while. A host that was copied with its memory has the same instance, and would never drain.
func (r *Router) handOver(old, next *Session) {
	time.AfterFunc(handoverPatience, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if !old.gone && !next.gone {
			r.retire(old)
		}
	})
}
