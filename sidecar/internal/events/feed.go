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

// Feed is safe for concurrent use.
type Feed struct {
	uplink *uplink.Uplink
	rules  *access.Rules
	wanted chan struct{} // signalled when a listener comes

	mu        sync.Mutex
	listeners map[*listener]struct{}
	local     []protocol.Device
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
	changes chan change // closed when it is dropped, or the feed stops
	dropped bool
}

// New returns a feed. Run fills it.
func New(link *uplink.Uplink, rules *access.Rules, local []protocol.Device) *Feed {
	return &Feed{
		uplink: link, rules: rules, wanted: make(chan struct{}, 1), listeners: make(map[*listener]struct{}),
		local: local, watching: make(chan struct{}),
	}
}

func event[T any](name string, data T) server.Event {
	return server.Event{Name: name, Data: server.EncodeJSON(data)}
}

// Listen yields the state, and then each change, until ctx ends. One who falls behind gets "dropped", and no more.
func (f *Feed) Listen(ctx context.Context, app server.App) (iter.Seq[server.Event], error) {
	l := &listener{changes: make(chan change, backlog)}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil, protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is stopping")
	}
	if len(f.listeners) >= maxListeners {
		return nil, protocol.Errorf(protocol.Busy, "the limit of %d listeners is reached", maxListeners)
	}
	f.listeners[l] = struct{}{}
	context.AfterFunc(ctx, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.remove(l)
	})
	select {
	case f.wanted <- struct{}{}:
	default:
	}
	watching := f.watching
	return func(yield func(server.Event) bool) {
		select { // so that an app which has the first event misses no later change
		case <-watching:
		case <-ctx.Done():
		}
		more := yield(event("state", f.uplink.Status()))
		for more {
			c, open := <-l.changes
			if !open {
				break
			}
			more = f.tell(app, c, yield)
		}
		if more && l.dropped {
			yield(event("dropped", protocol.Errorf(protocol.Busy, "this listener fell %d changes behind, and is dropped", backlog).
				WithHint("listen again, and then read the status and the devices afresh")))
		}
	}, nil
}

// tell yields what the app may know of a change, and reports whether it listens on.
func (f *Feed) tell(app server.App, c change, yield func(server.Event) bool) bool {
	if c.event.Name != "" {
		if c.allowed != nil && c.allowed(app) != nil {
			return true
		}
		return yield(c.event)
	}
	for i, offers := range [][]protocol.Offer{c.went, c.came} {
		for _, offer := range offers {
			device, visible := f.rules.Visible(app, offer)
			if c.local { // any app may list this machine's devices
				device.Machine, device.Messages, visible = f.uplink.Status().Name, offer.Device.Messages, true
			}
			if visible && !yield(event("device", localapi.DeviceEvent{MeshDevice: device, Available: i == 1})) {
				return false
			}
		}
	}
	return true
}

// publish runs under the lock.
func (f *Feed) publish(c change) {
	if c.event.Name == "" && len(c.came)+len(c.went) == 0 {
		return
	}
	for l := range f.listeners {
		select {
		case l.changes <- c:
		default:
			l.dropped = true
			f.remove(l)
		}
	}
}

func (f *Feed) remove(l *listener) {
	if _, ok := f.listeners[l]; ok {
		delete(f.listeners, l)
		close(l.changes)
	}
}

// LogChanged tells those who may use the log.
func (f *Feed) LogChanged(news localapi.LogEvent) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.publish(change{event: event("log.changed", news), allowed: func(app server.App) error { return f.rules.MayUseLog(app, news.Log) }})
}

// SecretReady tells those who may use the secret.
func (f *Feed) SecretReady(news localapi.Secret) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.publish(change{event: event("secret.ready", news), allowed: func(app server.App) error { return f.rules.MayUseSecret(app, news.Name) }})
}

// DevicesChanged reports the difference to this machine's devices as they were.
func (f *Feed) DevicesChanged(current func() []protocol.Device) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := current()
	_, went, came := protocol.DiffDevices(f.local, now)
	c := difference(localOffers(went), localOffers(came))
	c.local, f.local = true, now
	f.publish(c)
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
