package router

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
)

// routeSample bounds the routes that one sender spreads its calls over, and with it the work of an answer. Each sender
// gets a different sample.
const routeSample = 128

// route is a device that may serve a call, with the role that allows it.
type route struct {
	presence     *presence
	device, role string
}

// search finds the routes for one call. It runs under the router's lock.
type search struct {
	*Router
	protocol.Resolve
	sender policy.Party
	now    time.Time
	// What the sender's link is, and takes.
	qconn, allowUnsealed bool
	skip                 []route
}

func (r *Router) newSearch(s *Session, query protocol.Resolve, now time.Time) search {
	return search{Router: r, Resolve: query, sender: s.presence.machine.Party(now), now: now, qconn: s.conn.IsQconn(), allowUnsealed: s.hello.AllowUnsealed}
}

// find returns at least one route, in a stable order, or the reason why there is none.
func (q *search) find() ([]route, error) {
	switch {
	case q.Target.Machine == "" && q.Message == protocol.MsgPing: // whose refusals would name machines outside the scope
		return nil, errNoPing()
	case q.Target.Machine == "":
		return q.findByType()
	}
	p := q.routes.byName[q.Target.Machine]
	if p == nil || p.current == nil || !p.machine.Connected(q.now) {
		// A scope hides whether the machines outside it are online.
		if m := q.config.Registry.Holder(q.Target.Machine); m != nil && (!q.inScope(m) || q.Message == protocol.MsgPing) {
			if _, err := q.decide(m); err != nil {
				return nil, err
			}
		}
		return nil, protocol.Errorf(protocol.MachineOffline, "the machine %q is offline, unknown or not approved", q.Target.Machine)
	}
	return q.findOn(p, nil)
}

func (q *search) decide(m *registry.Machine) (role string, err error) {
	return q.roles.Decide(q.sender, m.Party(q.now), q.Role, q.Message)
}

func (q *search) inScope(m *registry.Machine) bool {
	return q.roles.InScope(q.sender, m.Party(q.now), q.Role, q.Message)
}

func (q *search) selects(m *registry.Machine) bool { return q.Where.Matches(m.Labels, q.sender.Labels) }

// fits reports whether a device is of the type, and handles the message. One of a qconn client handles all.
func (q *search) fits(device protocol.Device) bool {
	return device.Type == q.Target.DeviceType && (len(device.Messages) == 0 || slices.Contains(device.Messages, q.Message))
}

// has reports whether a machine has a device that fits, or had one until its app ended.
func (q *search) has(m *registry.Machine) bool {
	return slices.ContainsFunc(m.Devices, q.fits) || slices.ContainsFunc(m.Awaited(q.now), q.fits)
}

// stopped returns the first device that fits on an online machine, but whose app has ended.
func (q *search) stopped(machines []*registry.Machine) (first protocol.Target) {
	for _, m := range machines {
		awaited := m.Awaited(q.now)
		if i := slices.IndexFunc(awaited, q.fits); i >= 0 && q.online(m) != nil && (first.Machine == "" || m.Name < first.Machine) {
			first = protocol.Target{Machine: m.Name, Device: awaited[i].Name}
		}
	}
	return first
}

// couldServe reports whether a machine would be found, if it were online and its apps ran.
func (q *search) couldServe(m *registry.Machine) bool {
	if !q.selects(m) || !q.has(m) || !q.inScope(m) {
		return false
	}
	_, err := q.decide(m)
	return err == nil
}

// candidates returns the machines that could serve a call to a device type, online or not, and whether they are limited
// to the sender's site. They are if it has any, so that a receipt never prints in another shop.
func (q *search) candidates() (machines []*registry.Machine, home bool) {
	if machines = q.atHome(); len(machines) > 0 {
		return machines, true
	}
	return slices.DeleteFunc(q.config.Registry.OfType(q.Target.DeviceType), func(m *registry.Machine) bool { return !q.couldServe(m) }), false
}

func (q *search) atHome() []*registry.Machine {
	site := q.sender.Labels.Site()
	if site == "" || q.Where != "" || q.All {
		return nil
	}
	return slices.DeleteFunc(q.config.Registry.InSite(site), func(m *registry.Machine) bool { return !q.couldServe(m) })
}

// online returns the machine's presence, if it takes calls.
func (q *search) online(m *registry.Machine) *presence {
	if p := q.known[m.ID]; p != nil && p.offer != nil {
		return p
	}
	return nil
}

func (q *search) findByType() ([]route, error) {
	var found []route
	var nearest error
	try := func(p *presence) (enough bool) {
		if p == nil || !p.machine.Connected(q.now) || !q.selects(p.machine) || !q.inScope(p.machine) {
			return false
		}
		more, err := q.findOn(p, found)
		if err == nil {
			added := slices.DeleteFunc(more[len(found):], func(to route) bool { return slices.Contains(q.skip, to) })
			found = more[:len(found)+len(added)]
		} else if nearest == nil || errors.Is(nearest, protocol.UnknownMessage) || errors.Is(err, protocol.HandlerUnreachable) {
			nearest = err
		}
		return len(found) >= routeSample && !q.All || len(found) >= protocol.MaxElements
	}
	home := q.atHome()
	for _, m := range home {
		if try(q.online(m)) {
			break
		}
	}
	for p := range q.routes.byType[q.Target.DeviceType] {
		if len(home) > 0 || try(p) {
			break
		}
	}
	if len(found) == 0 {
		return nil, q.whyNone(nearest)
	}
	slices.SortFunc(found, func(a, b route) int {
		return cmp.Or(strings.Compare(a.presence.machine.Name, b.presence.machine.Name), strings.Compare(a.device, b.device))
	})
	return found, nil
}

// whyNone names no machine outside the sender's scope. Nearest is what an online one inside it has said, if any.
func (q *search) whyNone(nearest error) error {
	deviceType := q.Target.DeviceType
	candidates, home := q.candidates()
	offline := slices.ContainsFunc(candidates, func(m *registry.Machine) bool { return q.online(m) == nil && (home || m.Connected(q.now)) })
	switch stopped := q.stopped(candidates); {
	case errors.Is(nearest, protocol.HandlerUnreachable):
		return nearest
	case stopped.Machine != "":
		return protocol.Errorf(protocol.MachineOffline, "the app that serves %v is not running, and no other device of the type %q is there to take the call",
			stopped, deviceType).WithHint("start it on %s", stopped.Machine)
	case offline && home:
		return protocol.Errorf(protocol.MachineOffline, "every machine in the site %s with a device of the type %q is offline", q.sender.Labels.Site(), deviceType)
	case offline && (q.Where != "" || q.roles.UseLabels()):
		return protocol.Errorf(protocol.MachineOffline, "every machine with a device of the type %q that this call may reach is offline", deviceType)
	case offline:
		return protocol.Errorf(protocol.MachineOffline, "every machine with a device of the type %q is offline", deviceType)
	case nearest != nil:
		return nearest
	}
	outside := func(m *registry.Machine) bool { return q.selects(m) && !q.inScope(m) }
	switch all := q.config.Registry.OfType(deviceType); {
	case slices.ContainsFunc(all, outside):
		return protocol.Errorf(protocol.NotAllowed, "no role of %s reaches such a device of the type %q", q.sender.Name, deviceType).
			WithHint("%s", policy.ExplainHint(q.sender, "@"+deviceType, q.Resolve))
	case q.Where != "" && len(all) > 0:
		return protocol.Errorf(protocol.DeviceTypeNotFound, "no machine that matches %s has a device of the type %q", q.Where, deviceType).
			WithHint("see which there are: qmesh device list --mesh --type %s", deviceType)
	}
	return protocol.Errorf(protocol.DeviceTypeNotFound, "no machine has a device of the type %q", deviceType)
}

// findOn appends the routes that one online machine offers.
func (q *search) findOn(p *presence, found []route) ([]route, error) {
	machine, target, qconn := p.machine, q.Target, p.offer.qconn
	role, err := q.decide(machine)
	whole := target.Device == "" && target.DeviceType == ""
	switch {
	case err != nil:
		return nil, err
	case !q.selects(machine):
		return nil, protocol.Errorf(protocol.DeviceNotFound, "%s does not match %s", machine.Name, q.Where).WithHint("leave the selector out, or correct it")
	case q.Message == protocol.MsgPing && (qconn || q.qconn || !whole):
		return nil, errNoPing()
	case qconn && !q.qconn && !q.allowUnsealed || !qconn && q.qconn && !p.offer.allowUnsealed:
		return nil, protocol.Errorf(protocol.UnsealedPeer, "a call between %s and %s would not be sealed, since one is a qconn client", q.sender.Name, machine.Name)
	case whole && (qconn || q.Message == protocol.MsgPing):
		return append(found, route{presence: p, role: role}), nil
	}

	before, exists, sick := len(found), whole, false
	for _, device := range machine.Devices {
		if !whole && device.Name != target.Device && (target.Device != "" || device.Type != target.DeviceType) {
			continue
		}
		switch exists = true; {
		case !qconn && !slices.Contains(device.Messages, q.Message):
		case device.Health == protocol.Unhealthy && target.Machine == "" && !q.All:
			sick = true
		default:
			found = append(found, route{presence: p, device: device.Name, role: role})
		}
	}
	switch added := found[before:]; {
	case !exists && target.Device != "":
		return nil, protocol.Errorf(protocol.DeviceNotFound, "%s has no device %q", machine.Name, target.Device)
	case !exists:
		return nil, protocol.Errorf(protocol.DeviceTypeNotFound, "%s has no device of the type %q", machine.Name, target.DeviceType)
	case len(added) == 0 && sick:
		return nil, protocol.Errorf(protocol.HandlerUnreachable, "the device of the type %q on %s fails its health check, and no other is there to take the call",
			target.DeviceType, machine.Name).WithHint("on %s, run: qmesh doctor", machine.Name)
	case len(added) == 0:
		return nil, protocol.Errorf(protocol.UnknownMessage, "%v does not handle the message type %q", target, q.Message)
	case whole && len(added) > 1:
		return nil, protocol.Errorf(protocol.Conflict, "%d devices on %s handle %q", len(added), machine.Name, q.Message).
			WithHint("name one, such as %[1]s:%s or %[1]s:%[3]s", machine.Name, added[0].device, added[1].device)
	}
	return found, nil
}

// offline returns the devices that a fan-out cannot try, in order.
func (q *search) offline() (away []protocol.Route) {
	candidates, _ := q.candidates()
	for _, m := range candidates {
		for _, device := range m.Devices {
			if p := q.online(m); q.fits(device) && (p == nil || !p.machine.Connected(q.now)) {
				away = append(away, protocol.Route{Machine: m.Name, Device: device.Name})
			}
		}
		for _, device := range m.Awaited(q.now) {
			if q.fits(device) {
				away = append(away, protocol.Route{Machine: m.Name, Device: device.Name})
			}
		}
	}
	slices.SortFunc(away, func(a, b protocol.Route) int {
		return cmp.Or(strings.Compare(a.Machine, b.Machine), strings.Compare(a.Device, b.Device))
	})
	return away[:min(len(away), protocol.MaxElements)]
}
