package devices

import (
	"context"
	"slices"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/access"
)

// Attach implements server.Devices. Several programs may attach to one device, and then share its calls. If the device
// is stored or configured, they pull from it as it is.
func (t *Table) Attach(ctx context.Context, app server.App, d localapi.Device) (detach func(), err error) {
	if err := Check(d); err != nil {
		return nil, err
	}
	if err := t.checkReach(app, d); err != nil {
		return nil, err
	}
	queue, err := t.hold(app, d)
	if err != nil {
		return nil, err
	}
	t.Changed(ctx)
	return func() {
		if t.letGo(d.Name, queue) {
			t.Changed(ctx) // ctx has ended, so this does not wait
		}
	}, nil
}

func (t *Table) hold(app server.App, d localapi.Device) (*pullQueue, error) {
	t.changing.Lock()
	defer t.changing.Unlock()
	held := t.set().get(d.Name)
	switch old := held; {
	case old == nil:
		held = t.build(recordOf(d, access.OwnerOf(app)), attached, nil)
		next, err := t.set().with(held)
		if err != nil {
			return nil, err
		}
		t.install(next)
	case !old.Owner.Admits(app):
		return nil, errNotYours(d.Name)
	case old.Type != d.Type || !old.pullsExactly(d.Handlers):
		return nil, protocol.Errorf(protocol.Conflict, "the device %s exists, with another type or other handlers", d.Name).
			WithHint("choose another name, or remove that one")
	}
	t.holders[held.queue]++
	return held.queue, nil
}

func (d *device) pullsExactly(handlers []localapi.Handler) bool {
	pulled := slices.DeleteFunc(slices.Clone(d.Handlers), func(h handlerRecord) bool { return h.URL != "" })
	return len(pulled) == len(handlers) && !slices.ContainsFunc(handlers, func(h localapi.Handler) bool {
		return d.handlers[h.Message] == nil || d.handlers[h.Message].endpoint != nil
	})
}

// letGo reports whether the device has gone with its last app.
func (t *Table) letGo(name string, queue *pullQueue) bool {
	t.changing.Lock()
	defer t.changing.Unlock()
	t.holders[queue]--
	if t.holders[queue] > 0 {
		return false
	}
	delete(t.holders, queue)
	d := t.set().get(name)
	if d == nil || d.origin != attached || d.queue != queue {
		return false
	}
	t.install(t.set().without(name), d)
	return true
}
