package devices

import (
	"cmp"
	"net"
	"slices"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
)

// record is a device as it is stored.
type record struct {
	Name     string          `cbor:"1,keyasint"`
	Type     string          `cbor:"2,keyasint"`
	Handlers []handlerRecord `cbor:"3,keyasint"`
	// Owner is the unprivileged app that registered it, if one did.
	Owner *access.Owner `cbor:"4,keyasint,omitempty"`
}

type handlerRecord struct {
	Message string            `cbor:"1,keyasint"`
	URL     string            `cbor:"2,keyasint,omitempty"`
	Timeout protocol.Duration `cbor:"3,keyasint,omitempty"`
	Health  string            `cbor:"4,keyasint,omitempty"`
}

func recordOf(d localapi.Device, owner *access.Owner) record {
	r := record{Name: d.Name, Type: d.Type, Owner: owner}
	for _, h := range d.Handlers {
		r.Handlers = append(r.Handlers, handlerRecord(h))
	}
	return r
}

func (r record) pulls() bool {
	return slices.ContainsFunc(r.Handlers, func(h handlerRecord) bool { return h.URL == "" })
}

// origin says how long a device lasts.
type origin int

const (
	stored origin = iota
	configured
	attached // while an app is connected for it
)

// device is a record that is ready to take calls. It is immutable.
type device struct {
	record
	origin   origin
	handlers map[string]*Handler
	queue    *pullQueue
	checks   []healthCheck
}

// Handler takes the calls of one message type for one device.
type Handler struct {
	// Timeout is how long the sidecar acks for it.
	Timeout time.Duration

	endpoint *apps.Endpoint // nil for one that pulls
	queue    *pullQueue
}

// Endpoint returns where the handler listens, or nil if it pulls.
func (h *Handler) Endpoint() *apps.Endpoint { return h.endpoint }

// Check returns an error that names the part of a device that is wrong.
func Check(d localapi.Device) error {
	if err := cmp.Or(protocol.CheckName("device name", d.Name), protocol.CheckName("device type", d.Type)); err != nil {
		return err
	}
	if len(d.Handlers) == 0 {
		return protocol.Errorf(protocol.InvalidRequest, `the device %s has no "handlers"`, d.Name).
			WithHint(`give at least one, such as {"message":"print","url":"http://127.0.0.1:9000"}`)
	}
	if len(d.Handlers) > protocol.MaxHandlers {
		return protocol.Errorf(protocol.TooLarge, "a device has at most %d handlers", protocol.MaxHandlers)
	}
	seen := make(map[string]bool)
	for _, h := range d.Handlers {
		if err := protocol.CheckMessage(h.Message); err != nil {
			return err
		}
		if seen[h.Message] {
			return protocol.Errorf(protocol.InvalidRequest, "the device %s has two handlers for %q", d.Name, h.Message)
		}
		seen[h.Message] = true
		if err := checkHandler(h); err != nil {
			return err
		}
	}
	return nil
}

func checkHandler(h localapi.Handler) (err error) {
	var address apps.Address
	if h.URL != "" {
		address, err = apps.ParseAddress(h.URL)
	}
	if err == nil && h.Health != "" {
		err = apps.CheckHealthSetting(address, h.Health)
	}
	return err
}

// checkReach refuses at once what the dial would refuse at every call.
func (t *Table) checkReach(app server.App, d localapi.Device) error {
	for _, h := range d.Handlers {
		address, err := apps.ParseAddress(h.URL)
		switch denial := t.rules.MayHandle(access.OwnerOf(app), h.Message); {
		case denial != nil:
			return denial
		case err != nil: // it pulls
		case !app.Privileged && !address.IsLocal():
			return protocol.Errorf(protocol.NotAllowed, "an unprivileged app may register only loopback addresses and its own Unix sockets").
				WithHint("have root register the device, or put it into the sidecar's config")
		case address.Scheme == "unix" && t.own.Has(&net.UnixAddr{Net: "unix", Name: address.Dial}, nil):
			return protocol.Errorf(protocol.InvalidRequest, "the handler's url is one of the sidecar's own sockets")
		}
	}
	return nil
}

// build keeps the queue of the device before, so that apps which pull go on undisturbed. A device that no longer pulls
// gives it up, since nobody could take the requests that wait there.
func (t *Table) build(r record, origin origin, before *device) *device {
	d := &device{record: r, origin: origin, handlers: make(map[string]*Handler, len(r.Handlers))}
	if before != nil && before.Owner.Same(r.Owner) && r.pulls() {
		d.queue = before.queue
	} else {
		d.queue = &pullQueue{requests: &t.pulled, owner: r.Owner}
	}
	for _, h := range r.Handlers {
		handler := &Handler{Timeout: time.Duration(h.Timeout), queue: d.queue}
		if address, err := apps.ParseAddress(h.URL); err == nil {
			handler.endpoint = apps.NewEndpoint(address, r.Owner.User(), t.own)
			if h.Health != "" {
				d.checks = append(d.checks, newHealthCheck(h, address, r.Owner.User(), handler.endpoint))
			}
		}
		d.handlers[h.Message] = handler
	}
	return d
}

// retire releases what a device holds and its successor, which may be nil, has not taken over.
func (d *device) retire(successor *device) {
	for _, h := range d.handlers {
		if h.endpoint != nil {
			h.endpoint.Close()
		}
	}
	if successor == nil || successor.queue != d.queue {
		d.queue.close()
	}
}

func (d *device) public() localapi.Device {
	public := localapi.Device{Name: d.Name, Type: d.Type}
	for _, h := range d.Handlers {
		public.Handlers = append(public.Handlers, localapi.Handler(h))
	}
	return public
}

func (d *device) advertised() protocol.Device {
	advertised := protocol.Device{Name: d.Name, Type: d.Type, Served: d.origin == attached}
	for _, h := range d.Handlers {
		advertised.Messages = append(advertised.Messages, h.Message)
	}
	return advertised
}
