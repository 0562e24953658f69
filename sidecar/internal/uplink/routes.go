package uplink

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// maxCachedRoutes bounds the answers that are kept. Past it the cache starts again.
const maxCachedRoutes = 16384

// answer is the broker's to one question, shared by the calls that ask it.
type answer struct {
	routes protocol.Routes
	turn   atomic.Uint32
}

// next returns the routes with the index of the one to try first, so that calls go round.
func (a *answer) next() (*protocol.Routes, int) {
	return &a.routes, int(a.turn.Add(1) % uint32(len(a.routes.Routes)))
}

// routeCache holds answers until the broker withdraws them. Errors are never cached.
type routeCache struct {
	mu      sync.Mutex
	byTopic map[protocol.Target]map[protocol.Resolve]*answer
	size    int
	epoch   uint64 // rises at each withdrawal, so that an answer which one overtook is not kept
}

// topicOf is Target.Topic without the cost of making a string.
func topicOf(target protocol.Target) protocol.Target {
	if target.Machine != "" {
		return protocol.Target{Machine: target.Machine}
	}
	return target
}

func (c *routeCache) get(query protocol.Resolve) (*answer, uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byTopic[topicOf(query.Target)][query], c.epoch
}

func (c *routeCache) put(query protocol.Resolve, routes *answer, epoch uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if epoch != c.epoch {
		return
	}
	if c.byTopic == nil || c.size >= maxCachedRoutes {
		c.byTopic, c.size = make(map[protocol.Target]map[protocol.Resolve]*answer), 0
	}
	topic := topicOf(query.Target)
	if c.byTopic[topic] == nil {
		c.byTopic[topic] = make(map[protocol.Resolve]*answer)
	}
	if old := c.byTopic[topic][query]; old != nil {
		routes.turn.Store(old.turn.Load())
	} else {
		c.size++
	}
	c.byTopic[topic][query] = routes
}

func (c *routeCache) withdraw(topic string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.epoch++
	if topic == protocol.AnyTopic {
		return
	}
	target, err := protocol.ParseTarget(topic)
	if err != nil {
		c.byTopic, c.size = nil, 0
		return
	}
	c.size -= len(c.byTopic[target])
	delete(c.byTopic, target)
}

// Known returns the routes that the broker last gave and has not withdrawn, or nil, and the one whose turn it is.
func (s *Session) Known(query protocol.Resolve) (routes *protocol.Routes, first int) {
	if known, _ := s.routes.get(query); known != nil {
		return known.next()
	}
	return nil, 0
}

// Resolve asks the broker afresh. Asking changes nothing, so a link that breaks meanwhile gives session.ErrOver.
func (s *Session) Resolve(ctx context.Context, query protocol.Resolve) (_ *protocol.Routes, first int, err error) {
	if err := s.checkSelector(query.Where); err != nil {
		return nil, 0, err
	}
	_, epoch := s.routes.get(query)
	fresh := new(answer)
	fresh.routes, err = Ask[protocol.Routes](ctx, s, protocol.MsgResolve, query)
	if errors.Is(err, protocol.OutcomeUnknown) || errors.Is(err, protocol.BrokerUnreachable) {
		return nil, 0, session.ErrOver
	}
	if err = cmp.Or(err, checkRoutes(query, fresh.routes)); err != nil {
		return nil, 0, err
	}
	fresh.turn.Store(rand.Uint32())
	if !query.All {
		s.routes.put(query, fresh, epoch)
	} else if s.KnowsSites() && fresh.routes.Offline == nil {
		fresh.routes.Offline = []protocol.Route{} // none, where an older broker cannot tell
	}
	routes, first := fresh.next()
	return routes, first, nil
}

// checkRoutes holds an answer against its question. The seal then binds the call to what is checked here.
func checkRoutes(query protocol.Resolve, answer protocol.Routes) error {
	switch {
	case len(answer.Routes) == 0:
		return errors.New("the broker's answer has no route")
	case answer.Where != query.Where:
		return errors.New("the broker has not applied the selector")
	}
	for _, route := range answer.Routes {
		if asked := query.Target; asked.Machine != "" && route.Machine != asked.Machine || asked.Device != "" && route.Device != asked.Device {
			return protocol.Errorf(protocol.UnsealedPeer, "the broker names another machine or device than %v", asked)
		}
	}
	return nil
}

// KnowsSites reports whether the broker does.
func (s *Session) KnowsSites() bool { return s.terms.Build.KnowsSites() }

// checkSelector keeps a selector from a broker that would ignore it, and so match everything.
func (s *Session) checkSelector(where protocol.Selector) error {
	if where == "" || s.KnowsSites() {
		return nil
	}
	return protocol.Errorf(protocol.InvalidState, "the broker runs %.40q, which knows no selectors", s.terms.Build.Version).
		WithHint("upgrade the broker; nothing was sent")
}
