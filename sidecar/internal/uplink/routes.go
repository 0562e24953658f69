package uplink

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/qmesh/qmesh/protocol"
)

// maxCachedRoutes bounds the answers that are kept. Past it the cache starts again.
const maxCachedRoutes = 16384

// Routes is the broker's answer to one question, shared by the calls that ask it.
type Routes struct {
	protocol.Routes
	turn atomic.Uint32
}

// Turn returns the index of the route to try first, so that calls go round.
func (r *Routes) Turn() int { return int(r.turn.Add(1) % uint32(len(r.Routes.Routes))) }

// routeCache holds answers until the broker withdraws them. Errors are never cached.
type routeCache struct {
	mu      sync.Mutex
	byTopic map[protocol.Target]map[protocol.Resolve]*Routes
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

func (c *routeCache) get(query protocol.Resolve) (*Routes, uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byTopic[topicOf(query.Target)][query], c.epoch
}

func (c *routeCache) put(query protocol.Resolve, routes *Routes, epoch uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if epoch != c.epoch {
		return
	}
	if c.byTopic == nil || c.size >= maxCachedRoutes {
		c.byTopic, c.size = make(map[protocol.Target]map[protocol.Resolve]*Routes), 0
	}
	topic := topicOf(query.Target)
	if c.byTopic[topic] == nil {
		c.byTopic[topic] = make(map[protocol.Resolve]*Routes)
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

// Cached returns the routes that the broker last gave and has not withdrawn, or nil.
func (s *Session) Cached(query protocol.Resolve) *Routes {
	routes, _ := s.routes.get(query)
	return routes
}

// Resolve asks the broker afresh. Asking changes nothing, so a link that breaks meanwhile gives ErrSessionOver.
func (s *Session) Resolve(ctx context.Context, query protocol.Resolve) (*Routes, error) {
	if err := s.checkSelector(query.Where); err != nil {
		return nil, err
	}
	_, epoch := s.routes.get(query)
	answer, err := Ask[protocol.Routes](ctx, s, protocol.MsgResolve, query)
	switch {
	case errors.Is(err, protocol.OutcomeUnknown), errors.Is(err, protocol.BrokerUnreachable):
		return nil, ErrSessionOver
	case err != nil:
		return nil, err
	case len(answer.Routes) == 0:
		return nil, errors.New("the broker's answer has no route")
	case answer.Where != query.Where:
		return nil, errors.New("the broker has not applied the selector")
	}
	for _, route := range answer.Routes { // the seal then binds the call to what is checked here
		if asked := query.Target; asked.Machine != "" && route.Machine != asked.Machine || asked.Device != "" && route.Device != asked.Device {
			return nil, protocol.Errorf(protocol.UnsealedPeer, "the broker names another machine or device than %v", asked)
		}
	}
	routes := &Routes{Routes: answer}
	routes.turn.Store(rand.Uint32())
	if !query.All {
		s.routes.put(query, routes, epoch)
	}
	return routes, nil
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
