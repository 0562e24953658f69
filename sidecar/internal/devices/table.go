// Package devices keeps this machine's devices, from the config and from apps, and leads each call to its handler.
package devices

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
	"github.com/qmesh/qmesh/sidecar/internal/health"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const keyPrefix = "device/"

// Table implements server.Devices. A device in the config hides a stored one of the same name.
type Table struct {
	// Changed tells the broker, and reports whether it routes to the devices now. Set it before the first change.
	Changed func(context.Context) bool

	state   *state.File
	own     *apps.OwnSockets
	rules   *access.Rules
	pulled  pulledRequests
	monitor *health.Monitor
	current atomic.Pointer[deviceSet] // read by calls without a lock

	changing sync.Mutex
	holders  map[*pullQueue]int // the apps that are attached to a device, which keeps its queue while it is replaced
	sick     map[string]bool    // the names of the unhealthy devices; replaced, and never changed

	sickOnDisk map[string]bool // belongs to WatchHealth
}

// New returns an empty table. Configure fills it.
func New(file *state.File, own *apps.OwnSockets, rules *access.Rules) *Table {
	t := &Table{state: file, own: own, rules: rules, monitor: health.NewMonitor(file), holders: make(map[*pullQueue]int)}
	t.current.Store(&deviceSet{})
	return t
}

func (t *Table) set() deviceSet { return *t.current.Load() }

// Configure makes the devices those of the config and those that are stored.
func (t *Table) Configure(list []localapi.Device) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	records, err := state.List[record](t.state, keyPrefix)
	if err != nil {
		return err
	}
	before, byName := t.set(), make(map[string]*device)
	for _, d := range before.sorted {
		if d.origin != configured {
			byName[d.Name] = d
		}
	}
	for _, d := range list {
		byName[d.Name] = t.build(recordOf(d, nil), configured, before.get(d.Name))
	}
	for _, r := range records {
		if byName[r.Name] == nil {
			byName[r.Name] = t.build(r, stored, before.get(r.Name))
		}
	}
	next := newDeviceSet(slices.Collect(maps.Values(byName)))
	if err := next.checkLimits(); err != nil {
		return fmt.Errorf("devices: %w", err)
	}
	t.install(next, before.sorted...)
	return nil
}

// install makes a set the current one. The devices that may have left it, or been replaced, must be named.
func (t *Table) install(next deviceSet, touched ...*device) {
	next = t.judged(next)
	t.current.Store(&next)
	t.monitor.Wake()
	for _, old := range touched {
		if old == nil {
			continue
		}
		if successor := next.get(old.Name); successor != old {
			old.retire(successor)
		}
	}
}

// Put implements server.Devices.
func (t *Table) Put(ctx context.Context, app server.App, d localapi.Device) (routed bool, err error) {
	if err := Check(d); err != nil {
		return false, err
	}
	if err := t.checkReach(app, d); err != nil {
		return false, err
	}
	r := recordOf(d, access.OwnerOf(app))
	err = t.change(app, d.Name, func(set deviceSet) (deviceSet, error) {
		next, err := set.with(t.build(r, stored, set.get(d.Name)))
		if err != nil {
			return set, err
		}
		return next, state.Put(t.state, keyPrefix+d.Name, r)
	})
	return err == nil && t.Changed(ctx), err
}

// Delete implements server.Devices.
func (t *Table) Delete(ctx context.Context, app server.App, name string) error {
	err := t.change(app, name, func(set deviceSet) (deviceSet, error) {
		if set.get(name) == nil {
			return set, errNoDevice(name)
		}
		return set.without(name), t.state.Delete(keyPrefix + name)
	})
	if err == nil {
		t.Changed(ctx)
	}
	return err
}

// change lets edit make the next set, if the app may change the named device.
func (t *Table) change(app server.App, name string, edit func(deviceSet) (deviceSet, error)) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	old := t.set().get(name)
	switch {
	case old == nil:
	case !old.Owner.Admits(app):
		return errNotYours(name)
	case old.origin == configured:
		return protocol.Errorf(protocol.Conflict, "the device %s comes from the sidecar's config", name).
			WithHint("change it there, and reload the sidecar")
	}
	next, err := edit(t.set())
	if err != nil {
		return err
	}
	t.install(next, old)
	return nil
}

// List implements server.Devices. An app sees the URLs and health checks of its own devices alone.
func (t *Table) List(app server.App) []localapi.Device {
	list, set := []localapi.Device{}, t.set()
	for i, d := range set.sorted {
		public := d.public()
		public.Healthy = set.advertised[i].Health.Passes()
		for j := range public.Handlers {
			h := &public.Handlers[j]
			for _, text := range []*string{&h.URL, &h.Health} {
				if *text != "" && !d.Owner.Admits(app) {
					*text = "hidden"
				}
			}
		}
		list = append(list, public)
	}
	return list
}

// Advertised returns the devices as the broker knows them, in the order of their names. The list must not be changed.
func (t *Table) Advertised() []protocol.Device { return t.set().advertised }

// Handler returns who takes a call.
func (t *Table) Handler(device, message string) (*Handler, error) {
	d := t.set().get(device)
	if d == nil {
		return nil, errNoDevice(device)
	}
	if h := d.handlers[message]; h != nil {
		return h, t.rules.MayHandle(d.Owner, message) // the rules may have changed since it was registered
	}
	return nil, protocol.Errorf(protocol.UnknownMessage, "the device %s does not handle the message type %q", device, message)
}

// StopPulling refuses the requests that no app has pulled, and ends the polls. It reports whether apps still owe answers.
func (t *Table) StopPulling() (owed bool) {
	for _, d := range t.set().sorted {
		d.queue.close()
	}
	return t.pulled.anyTaken()
}

// Close drops the idle connections to apps.
func (t *Table) Close() {
	t.changing.Lock()
	defer t.changing.Unlock()
	t.install(deviceSet{}, t.set().sorted...)
}

func errNoDevice(name string) error {
	return protocol.Errorf(protocol.DeviceNotFound, "there is no device %.64q", name).WithHint("on its machine, run: qmesh device list")
}

func errNotYours(name string) error {
	return protocol.Errorf(protocol.NotAllowed, "the device %s belongs to someone else", name).WithHint("choose another name, or ask root")
}
