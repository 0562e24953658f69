// Package router carries calls between the machines that are online. It decides from memory alone, and never blocks on
// a link: what a link cannot take is refused.
package router

import (
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/metrics"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
)

// Config is what a Router works with.
type Config struct {
	Registry *registry.Registry
	Audit    *audit.Log
	Logger   *slog.Logger
	Metrics  *metrics.Metrics

	RequestTimeout time.Duration
	MaxFrame       int
	// Announce, if set, is told of each change in a machine's links to this broker. It must not block.
	Announce      func(Whereabouts)
	MaxUnapproved int
	// Sighted, if set, is told when a machine gains its first link to any broker, or loses its last. It must not block.
	Sighted func(Sighting)
}

// Router is safe for concurrent use. One lock covers checking a call, noting it and queuing it, so no call slips
// between a revocation and the closing of its links.
type Router struct {
	config  Config
	epoch   time.Time // calls measure their silence from it
	splices sync.WaitGroup

	mu        sync.Mutex
	roles     *policy.Roles
	known     map[string]*presence // by machine ID
	linked    int                  // those with a link to this broker
	refusal   error                // of new links
	routes    routeTable
	deadlines deadlines
	returns   returns
	paused    time.Time // if set, since when it takes no new call from its own machines
	stopping  bool
	stranding bool          // while it forgets machines whose broker has gone
	deserted  chan struct{} // closed when the last session of a stopping router has gone
}

// New returns a router with no machine online. It must be the registry's observer.
func New(config Config) *Router {
	return &Router{
		config:   config,
		epoch:    time.Now(),
		roles:    config.Registry.Roles(),
		known:    make(map[string]*presence),
		routes:   newRouteTable(),
		deserted: make(chan struct{}),
	}
}

// MachineChanged implements registry.Observer.
func (r *Router) MachineChanged(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := r.known[id]; p != nil {
		r.refresh(p)
	}
	// A device whose app has ended, or whose machine is offline, still keeps its site's calls from going elsewhere.
	if m := r.config.Registry.Machine(id); m != nil && m.Labels.Site() != "" {
		away := m.Awaited(time.Now())
		if r.known[id] == nil || r.known[id].offer == nil {
			away = append(away, m.Devices...)
		}
		r.withdrawDevices(m, away, func(s *Session) bool { return s.presence.machine.Labels.Site() == m.Labels.Site() })
	}
}

// RolesChanged implements registry.Observer.
func (r *Router) RolesChanged() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.roles = r.config.Registry.Roles()
	for _, p := range r.known {
		r.review(p, time.Now())
		for _, s := range p.sessions {
			r.routes.withdrawAll(s)
		}
	}
}

// Link describes the current link of a machine that is online.
type Link struct {
	Remote    string `cbor:"1,keyasint"`
	Transport string `cbor:"2,keyasint"`
	Version   string `cbor:"3,keyasint"`
	Broker    string `cbor:"-"` // empty for this one
}

// LinkOf returns a machine's current link, if it has one.
func (r *Router) LinkOf(id string) (Link, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := r.known[id]
	if p == nil || p.newest() == nil {
		return Link{}, false
	}
	return p.newest().link(), true
}

// Present returns the IDs of the machines that have a link to any broker.
func (r *Router) Present() map[string]bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	present := make(map[string]bool, len(r.known))
	for id, p := range r.known {
		if len(p.sessions)+len(p.remote) > 0 {
			present[id] = true
		}
	}
	return present
}

// Online returns how many machines have a link to this broker.
func (r *Router) Online() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.linked
}

// OnlineAnywhere returns how many have one to any.
func (r *Router) OnlineAnywhere() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.known)
}

// OnlineAt returns how many have one to another broker.
func (r *Router) OnlineAt(broker string) (count int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.known {
		if slices.ContainsFunc(p.remote, func(s *Session) bool { return s.remote.Broker == broker }) {
			count++
		}
	}
	return count
}

// Load returns the calls in flight, and the bytes that wait for links.
func (r *Router) Load() (calls, backlog int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.known {
		calls += p.callsOut
		for _, s := range p.sessions {
			backlog += s.conn.Backlog()
		}
	}
	return calls, backlog
}

// Health returns the error that a new link would get, or nil.
func (r *Router) Health() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.refusal
}

// Wait returns when the goroutines that copy bodies have ended. Every session must be detached first.
func (r *Router) Wait() { r.splices.Wait() }
