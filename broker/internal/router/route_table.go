package router

import (
	"slices"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
)

// maxTopics bounds the routes that one link is told about. Past it they are all withdrawn, and asked for afresh.
const maxTopics = 16384

// offer is all about a machine that the routes to it depend on.
type offer struct {
	machine       *registry.Machine
	qconn         bool
	allowUnsealed bool
}

// alike reports whether two offers differ in their devices at most.
func (o *offer) alike(other *offer) bool {
	if o == nil || other == nil {
		return o == other
	}
	return o.qconn == other.qconn && o.allowUnsealed == other.allowUnsealed &&
		slices.Equal(o.machine.Roles, other.machine.Roles) && slices.Equal(o.machine.Messages, other.machine.Messages)
}

func (o *offer) devices() []protocol.Device {
	if o == nil {
		return nil
	}
	return o.machine.Devices
}

// routeTable indexes the machines that take calls, and knows which sidecars have cached what.
type routeTable struct {
	byName      map[string]*presence
	byType      map[string]map[*presence]int     // how many such devices each has
	subscribers map[string]map[*Session]struct{} // by topic
}

func newRouteTable() routeTable {
	return routeTable{
		byName:      make(map[string]*presence),
		byType:      make(map[string]map[*presence]int),
		subscribers: make(map[string]map[*Session]struct{}),
	}
}

// update lists p as it is now. A change of link alone, as at a renewal, withdraws no route.
func (t *routeTable) update(p *presence) {
	var next *offer
	if s := p.current; s != nil {
		next = &offer{machine: p.machine, qconn: s.qconn, allowUnsealed: s.hello.AllowUnsealed}
	}
	went, came := p.offer.devices(), next.devices()
	if p.offer.alike(next) {
		if _, went, came = protocol.DiffDevices(went, came); len(went)+len(came) == 0 {
			return
		}
	}
	name := p.machine.Name
	if p.offer = next; next != nil {
		t.byName[name] = p
	} else if t.byName[name] == p {
		delete(t.byName, name)
	}
	t.countTypes(p, came, 1)
	t.countTypes(p, went, -1)
	t.withdraw(protocol.Target{Machine: name}.Topic())
	t.withdraw(protocol.AnyTopic)
}

// countTypes notes devices that come or go, and withdraws the routes to their types.
func (t *routeTable) countTypes(p *presence, devices []protocol.Device, step int) {
	for _, device := range devices {
		counts := t.byType[device.Type]
		if counts == nil {
			counts = make(map[*presence]int)
			t.byType[device.Type] = counts
		}
		if counts[p] += step; counts[p] == 0 {
			delete(counts, p)
		}
		if len(counts) == 0 {
			delete(t.byType, device.Type)
		}
		t.withdraw(protocol.Target{DeviceType: device.Type}.Topic())
	}
}

func (t *routeTable) subscribe(s *Session, topic string) {
	if len(s.topics) >= maxTopics {
		t.withdrawAll(s)
	}
	if s.topics == nil {
		s.topics = make(map[string]struct{})
	}
	s.topics[topic] = struct{}{}
	add(t.subscribers, topic, s)
}

// withdraw tells each subscriber once. It hears no more of the topic until it asks again.
func (t *routeTable) withdraw(topic string) {
	for s := range t.subscribers[topic] {
		delete(s.topics, topic)
		s.notify(protocol.MsgRoutesChanged, protocol.Marshal(protocol.RoutesChanged{Topic: topic}))
	}
	delete(t.subscribers, topic)
}

func (t *routeTable) withdrawAll(s *Session) {
	if len(s.topics) > 0 {
		t.forget(s)
		s.notify(protocol.MsgRoutesChanged, protocol.Marshal(protocol.RoutesChanged{}))
	}
}

func (t *routeTable) forget(s *Session) {
	for topic := range s.topics {
		remove(t.subscribers, topic, s)
	}
	s.topics = nil
}

func add[T comparable](sets map[string]map[T]struct{}, key string, member T) {
	if sets[key] == nil {
		sets[key] = make(map[T]struct{})
	}
	sets[key][member] = struct{}{}
}

func remove[T comparable](sets map[string]map[T]struct{}, key string, member T) {
	delete(sets[key], member)
	if len(sets[key]) == 0 {
		delete(sets, key)
	}
}
