package router

import (
	"context"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
)

// After the first machine has come back to a broker that has started, the others have this long, and more in a large
// fleet, before a question about them is answered without them.
const (
	returnPatience   = 2 * time.Second
	returnPerMachine = 5 * time.Millisecond
)

// returns knows who has yet to come back after a start. The router's lock guards it.
type returns struct {
	until time.Time
	back  map[string]bool // by machine ID; nil once the time is over
}

func (r *Router) noteReturn(id string) {
	if r.returns.until.IsZero() {
		fleet := r.config.Registry.Census().ByStatus[protocol.StatusApproved]
		patience := min(returnPatience+time.Duration(fleet)*returnPerMachine, protocol.RestartHold)
		r.returns = returns{time.Now().Add(patience), make(map[string]bool)}
	}
	if r.returning() {
		r.returns.back[id] = true
	}
}

func (r *Router) returning() bool {
	if r.returns.back != nil && time.Now().After(r.returns.until) {
		r.returns.back = nil
	}
	return r.returns.back != nil
}

// AwaitReturn blocks while the answer to a question may only lack machines that are on their way back from this broker's
// restart. So whoever is first back does not find the others offline. An empty question stands for discovery.
func (r *Router) AwaitReturn(ctx context.Context, s *Session, query protocol.Resolve) {
	const poll = 25 * time.Millisecond
	if query != (protocol.Resolve{}) {
		var err error
		if query, err = checkQuery(query); err != nil { // which the answer will say
			return
		}
	}
	for r.awaitsReturn(s, query) {
		select {
		case <-time.After(poll):
		case <-ctx.Done():
			return
		}
	}
}

func (r *Router) awaitsReturn(s *Session, query protocol.Resolve) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.returning() {
		return false
	}
	q := r.newSearch(s, query, time.Now())
	missing := func(m *registry.Machine) bool { return m != nil && m.Connected(q.now) && !r.returns.back[m.ID] }
	switch {
	case q.Target.Machine != "":
		m := r.config.Registry.Holder(q.Target.Machine)
		return missing(m) && q.inScope(m)
	case q.Message == "":
		found, _ := r.config.Registry.Machines("", 1, func(m *registry.Machine) bool { // only a position can be wrong
			return missing(m) && len(m.Devices) > 0 && r.roles.Reaches(q.sender, m.Party(q.now))
		})
		return len(found) > 0
	}
	candidates, _ := q.candidates()
	back := func(m *registry.Machine) bool { return q.online(m) != nil && slices.ContainsFunc(m.Devices, q.fits) }
	return slices.ContainsFunc(candidates, missing) && (q.All || !slices.ContainsFunc(candidates, back))
}
