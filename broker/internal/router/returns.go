package router

import (
	"context"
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
		fleet := time.Duration(r.config.Registry.Census().ByStatus[protocol.StatusApproved])
		r.returns = returns{time.Now().Add(min(returnPatience+fleet*returnPerMachine, protocol.RestartHold)), make(map[string]bool)}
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
// restart. So whoever is first back does not find the others offline. An empty target means every machine.
func (r *Router) AwaitReturn(ctx context.Context, query protocol.Resolve) {
	const poll = 25 * time.Millisecond
	for r.awaitsReturn(query) {
		select {
		case <-time.After(poll):
		case <-ctx.Done():
			return
		}
	}
}

func (r *Router) awaitsReturn(query protocol.Resolve) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.returning() {
		return false
	}
	now, target := time.Now(), query.Target
	missing := func(m *registry.Machine) bool { return m.Connected(now) && !r.returns.back[m.ID] }
	switch {
	case target.Machine != "":
		m, err := r.config.Registry.Find(target.Machine)
		return err == nil && missing(m)
	case target.DeviceType == "":
		found, _ := r.config.Registry.Machines("", 1, missing) // only a position can be wrong
		return len(found) > 0
	case !query.All:
		for p := range r.routes.byType[target.DeviceType] {
			if r.serves(p.machine, target.DeviceType, query.Message, now) {
				return false
			}
		}
	}
	return r.config.Registry.AnyOfType(target.DeviceType, missing)
}
