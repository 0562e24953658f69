package router

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
)

// routeSample bounds the routes that one sender spreads its calls over, and with it the work of an answer. Each sender
// gets a different sample.
const routeSample = 128

// route is a device that may serve a call.
type route struct {
	presence *presence
	device   string
}

// Resolve answers a sidecar's question for routes, and tells it when the answer changes.
func (r *Router) Resolve(s *Session, query protocol.Resolve) (protocol.Routes, error) {
	target, err := query.Target.Normalize()
	if err = cmp.Or(err, protocol.CheckMessage(query.Message)); err != nil {
		return protocol.Routes{}, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	role, err := r.authorize(s, cmp.Or(query.Role, r.roles.Claim(s.presence.machine.Party(now), query.Message)), query.Message, now)
	var found []route
	if err == nil {
		most := routeSample
		if query.All {
			most = protocol.MaxElements
		}
		found, err = r.find(s, target, query.Message, now, nil, most)
	}
	if err != nil {
		r.noteRefusal(s, target, query.Message, err)
		return protocol.Routes{}, err
	}
	r.routes.subscribe(s, target.Topic())
	answer := protocol.Routes{Role: role}
	for _, to := range found {
		machine := to.presence.machine
		answer.Routes = append(answer.Routes, protocol.Route{
			MachineID: machine.ID, Machine: machine.Name, Device: to.device, Qconn: to.presence.offer.qconn,
		})
	}
	return answer, nil
}

// authorize checks the sender's half of a call. It returns the role that the handler may be told, which is none if no
// roles are configured and the sender claims one that it lacks.
func (r *Router) authorize(s *Session, claim, message string, now time.Time) (string, error) {
	sender := s.presence.machine
	switch {
	case !s.connected(now):
		return "", errNotApproved(sender)
	case !r.paused.IsZero() && s.trunk == nil:
		return "", errStopping()
	case s.closed:
		return "", protocol.Errorf(protocol.BrokerUnreachable, "this link is draining")
	}
	if err := r.roles.MaySend(sender.Party(now), claim, message); err != nil || !slices.Contains(sender.Roles, claim) {
		return "", err
	}
	return claim, nil
}

// find returns at least one route, in a stable order, or the reason why there is none.
func (r *Router) find(s *Session, target protocol.Target, message string, now time.Time, skip []route, most int) ([]route, error) {
	if target.Machine != "" {
		return r.findOn(r.routes.byName[target.Machine], s, target, message, now, nil)
	}
	var found []route
	var nearest error
	for p := range r.routes.byType[target.DeviceType] {
		more, err := r.findOn(p, s, target, message, now, found)
		if err == nil {
			added := slices.DeleteFunc(more[len(found):], func(to route) bool { return slices.Contains(skip, to) })
			found = more[:len(found)+len(added)]
		} else if nearest == nil || errors.Is(nearest, protocol.UnknownMessage) {
			nearest = err
		}
		if len(found) >= most {
			break
		}
	}
	slices.SortFunc(found, func(a, b route) int {
		return cmp.Or(strings.Compare(a.presence.machine.Name, b.presence.machine.Name), strings.Compare(a.device, b.device))
	})
	switch {
	case len(found) > 0:
		return found, nil
	case r.anyOffline(target, message, now):
		return nil, protocol.Errorf(protocol.MachineOffline, "every machine with a device of the type %q is offline", target.DeviceType)
	case nearest != nil:
		return nil, nearest
	}
	return nil, protocol.Errorf(protocol.DeviceTypeNotFound, "no machine has a device of the type %q", target.DeviceType)
}

// findOn appends the routes that one machine offers.
func (r *Router) findOn(p *presence, s *Session, target protocol.Target, message string, now time.Time, found []route) ([]route, error) {
	if p == nil || p.current == nil || !p.machine.Connected(now) {
		return nil, protocol.Errorf(protocol.MachineOffline, "the machine %q is offline, unknown or not approved", target.Machine)
	}
	machine, qconn := p.machine, p.offer.qconn
	if err := r.roles.MayHandle(machine.Party(now), message); err != nil {
		return nil, err
	}
	if qconn && !s.conn.IsQconn() && !s.hello.AllowUnsealed || !qconn && s.conn.IsQconn() && !p.offer.allowUnsealed {
		return nil, protocol.Errorf(protocol.UnsealedPeer, "a call between %s and %s would not be sealed, since one is a qconn client",
			s.presence.machine.Name, machine.Name)
	}
	whole := target.Device == "" && target.DeviceType == ""
	if whole && qconn {
		return append(found, route{presence: p}), nil
	}
	before, exists := len(found), whole
	for _, device := range machine.Devices {
		if whole || device.Name == target.Device || target.Device == "" && device.Type == target.DeviceType {
			exists = true
			if qconn || slices.Contains(device.Messages, message) {
				found = append(found, route{presence: p, device: device.Name})
			}
		}
	}
	switch added := found[before:]; {
	case !exists && target.Device != "":
		return nil, protocol.Errorf(protocol.DeviceNotFound, "%s has no device %q", machine.Name, target.Device)
	case !exists:
		return nil, protocol.Errorf(protocol.DeviceTypeNotFound, "%s has no device of the type %q", machine.Name, target.DeviceType)
	case len(added) == 0:
		return nil, protocol.Errorf(protocol.UnknownMessage, "%v does not handle the message type %q", target, message)
	case whole && len(added) > 1:
		return nil, protocol.Errorf(protocol.Conflict, "%d devices on %s handle %q", len(added), machine.Name, message).
			WithHint("name one, such as %[1]s:%s or %[1]s:%[3]s", machine.Name, added[0].device, added[1].device)
	}
	return found, nil
}

// anyOffline reports whether a machine that could serve the call exists, and only lacks a link.
func (r *Router) anyOffline(target protocol.Target, message string, now time.Time) bool {
	return r.config.Registry.AnyOfType(target.DeviceType, func(m *registry.Machine) bool {
		return r.routes.byName[m.Name] == nil && r.serves(m, target.DeviceType, message, now)
	})
}

// serves reports whether a machine has a device of the type that may handle the message.
func (r *Router) serves(m *registry.Machine, deviceType, message string, now time.Time) bool {
	fits := func(device protocol.Device) bool {
		return device.Type == deviceType && (len(device.Messages) == 0 || slices.Contains(device.Messages, message))
	}
	return m.Connected(now) && slices.ContainsFunc(m.Devices, fits) && r.roles.MayHandle(m.Party(now), message) == nil
}

// noteRefusal counts a call that was not sent on, and audits it if it lacked a right.
func (r *Router) noteRefusal(s *Session, target protocol.Target, message string, err error) {
	r.config.Metrics.Failed(err)
	if errors.Is(err, protocol.NotAllowed) || errors.Is(err, protocol.NotApproved) {
		sender := s.presence.machine.Subject()
		r.config.Audit.Refuse(sender, "call "+target.String()+" "+message, sender, err)
	}
}
