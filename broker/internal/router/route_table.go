package router

import (
	"maps"
	"slices"
	"time"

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
		o.machine.Name == other.machine.Name && maps.Equal(o.machine.Labels, other.machine.Labels) &&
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

// updateRoutes lists p as it is now. A change of link alone, as at a renewal, withdraws no route.
func (r *Router) updateRoutes(p *presence) {
	t, before := &r.routes, p.offer
	var next *offer
	if s := p.current; s != nil {
		next = &offer{machine: p.machine, qconn: s.qconn, allowUnsealed: s.hello.AllowUnsealed}
	}
	went, came := before.devices(), next.devices()
	if before.alike(next) {
		if _, went, came = protocol.DiffDevices(went, came); len(went)+len(came) == 0 {
			return
		}
	}
	p.offer = next
	t.countTypes(p, came, 1)
	t.countTypes(p, went, -1)
	if before != nil {
		if t.byName[before.machine.Name] == p {
			delete(t.byName, before.machine.Name)
		}
		t.withdraw(protocol.Target{Machine: before.machine.Name}.Topic(), everyone)
		r.withdrawDevices(before.machine, went, everyone)
	}
	if next != nil {
		t.byName[next.machine.Name] = p
		t.withdraw(protocol.Target{Machine: next.machine.Name}.Topic(), everyone)
		r.withdrawDevices(next.machine, came, everyone)
	}
}

// countTypes notes devices that come or go.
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
	}
}

func everyone(*Session) bool { return true }

// withdrawDevices withdraws what depends on some of a machine's devices. It tells only those that can call them, so in a
// large fleet one shop's coming and going is no news to the others.
func (r *Router) withdrawDevices(m *registry.Machine, devices []protocol.Device, among func(*Session) bool) {
	t, now, offered := &r.routes, time.Now(), make(map[string][]string)
	for _, device := range devices {
		for _, topic := range [...]string{protocol.Target{DeviceType: device.Type}.Topic(), protocol.AnyTopic} {
			if len(t.subscribers[topic]) > 0 {
				offered[topic] = append(offered[topic], device.Messages...)
			}
		}
	}
	receiver := m.Party(now)
	for topic, messages := range offered {
		slices.Sort(messages)
		messages = slices.Compact(messages)
		t.withdraw(topic, func(s *Session) bool {
			sender := s.presence.machine.Party(now)
			// A qconn client names no message types, and takes all.
			return among(s) && r.roles.Reaches(sender, receiver) && (len(messages) == 0 || r.roles.MayCall(sender, receiver, messages...))
		})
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

// withdraw tells each subscriber that is concerned once. It hears no more of the topic until it asks again.
func (t *routeTable) withdraw(topic string, concerned func(*Session) bool) {
	for s := range t.subscribers[topic] {
		if concerned(s) {
			delete(s.topics, topic)
			remove(t.subscribers, topic, s)
			s.notify(protocol.MsgRoutesChanged, protocol.Marshal(protocol.RoutesChanged{Topic: topic}))
		}
	}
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
