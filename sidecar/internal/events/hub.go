// Package events tells apps what changes: the machine's state and certificate, devices here and across the mesh, logs and
// secrets.
package events

import (
	"context"
	"iter"
	"sync"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

const (
	// backlog is how many changes a listener may be behind. All the devices of one change count as one.
	backlog      = 128
	maxListeners = 1024
)

// Hub is safe for concurrent use.
type Hub struct {
	uplink *uplink.Uplink
	rules  *access.Rules
	wanted chan struct{} // signalled when a listener comes

	mu        sync.Mutex
	listeners map[*listener]struct{}
	local     []protocol.Offer
	watching  chan struct{} // closed once changes across the mesh are followed
	closed    bool
}

// change is one event for all, or devices of which each listener is told what it may see.
type change struct {
	event      server.Event
	allowed    func(server.App) error // nil for all
	came, went []protocol.Offer
	local      bool
}

type listener struct {
	changes chan change // closed when it is dropped, or the hub stops
	dropped bool
}

// New returns a hub. Run feeds it.
func New(link *uplink.Uplink, rules *access.Rules, local []protocol.Device) *Hub {
	return &Hub{
		uplink: link, rules: rules, wanted: make(chan struct{}, 1), listeners: make(map[*listener]struct{}),
		local: localOffers(local), watching: make(chan struct{}),
	}
}

func event[T any](name string, data T) server.Event {
	return server.Event{Name: name, Data: server.EncodeJSON(data)}
}

// Listen yields the state, and then each change, until ctx ends. One who falls behind gets "dropped", and no more.
func (h *Hub) Listen(ctx context.Context, app server.App) (iter.Seq[server.Event], error) {
	l := &listener{changes: make(chan change, backlog)}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil, protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is stopping")
	}
	if len(h.listeners) >= maxListeners {
		return nil, protocol.Errorf(protocol.Busy, "the limit of %d listeners is reached", maxListeners)
	}
	h.listeners[l] = struct{}{}
	context.AfterFunc(ctx, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.remove(l)
	})
	select {
	case h.wanted <- struct{}{}:
	default:
	}
	watching := h.watching
	return func(yield func(server.Event) bool) {
		select { // so that an app which has the first event misses no later change
		case <-watching:
		case <-ctx.Done():
		}
		more := yield(event("state", h.uplink.Status()))
		for more {
			c, open := <-l.changes
			if !open {
				break
			}
			more = h.tell(app, c, yield)
		}
		if more && l.dropped {
			yield(event("dropped", protocol.Errorf(protocol.Busy, "this listener fell %d changes behind, and is dropped", backlog).
				WithHint("listen again, and then read the status and the devices afresh")))
		}
	}, nil
}

func (h *Hub) tell(app server.App, c change, yield func(server.Event) bool) bool {
	if c.event.Name != "" {
		return c.allowed != nil && c.allowed(app) != nil || yield(c.event)
	}
	for i, offers := range [][]protocol.Offer{c.went, c.came} {
		for _, offer := range offers {
			device, visible := h.rules.Visible(app, offer)
			if c.local { // any app may list this machine's devices
				device.Machine, device.Messages, visible = h.uplink.Status().Name, offer.Device.Messages, true
			}
			if visible && !yield(event("device", localapi.DeviceEvent{MeshDevice: device, Available: i == 1})) {
				return false
			}
		}
	}
	return true
}

// publish runs under the lock.
func (h *Hub) publish(c change) {
	if c.event.Name == "" && len(c.came)+len(c.went) == 0 {
		return
	}
	for l := range h.listeners {
		select {
		case l.changes <- c:
		default:
			l.dropped = true
			h.remove(l)
		}
	}
}

func (h *Hub) remove(l *listener) {
	if _, ok := h.listeners[l]; ok {
		delete(h.listeners, l)
		close(l.changes)
	}
}

// LogChanged tells those who may use the log.
func (h *Hub) LogChanged(news localapi.LogEvent) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.publish(change{event: event("log.changed", news), allowed: func(app server.App) error { return h.rules.MayUseLog(app, news.Log) }})
}

// SecretReady tells those who may use the secret.
func (h *Hub) SecretReady(news localapi.Secret) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.publish(change{event: event("secret.ready", news), allowed: func(app server.App) error { return h.rules.MayUseSecret(app, news.Name) }})
}

// DevicesChanged reports the difference to this machine's devices as they were.
func (h *Hub) DevicesChanged(current func() []protocol.Device) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := localOffers(current())
	c := difference(h.local, now)
	c.local, h.local = true, now
	h.publish(c)
}

func localOffers(devices []protocol.Device) (offers []protocol.Offer) {
	for _, device := range devices {
		offers = append(offers, protocol.Offer{Device: device})
	}
	return offers
}

// difference counts a device that has changed among those that came.
func difference(before, now []protocol.Offer) (c change) {
	key := func(o protocol.Offer) protocol.Target {
		return protocol.Target{Machine: o.Machine, Device: o.Device.Name}
	}
	old := make(map[protocol.Target]protocol.Device, len(before))
	for _, offer := range before {
		old[key(offer)] = offer.Device
	}
	for _, offer := range now {
		if !protocol.SameDevices([]protocol.Device{old[key(offer)]}, []protocol.Device{offer.Device}) {
			c.came = append(c.came, offer)
		}
		delete(old, key(offer))
	}
	for _, offer := range before {
		if _, gone := old[key(offer)]; gone {
			c.went = append(c.went, offer)
		}
	}
	return c
}
