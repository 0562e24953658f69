package router

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Discover lists the online devices that a sidecar may call. It holds the lock only to note who is online.
func (r *Router) Discover(s *Session, query protocol.Discover) []protocol.Offer {
	r.mu.Lock()
	roles, sender := r.roles, s.presence.machine
	online := make([]*offer, 0, len(r.routes.byName))
	for _, p := range r.routes.byName {
		if !p.offer.qconn || s.hello.AllowUnsealed {
			online = append(online, &offer{machine: p.machine, qconn: p.offer.qconn})
		}
	}
	if query.Watch && !s.gone {
		r.routes.subscribe(s, protocol.AnyTopic)
	}
	r.mu.Unlock()

	now, found := time.Now(), []protocol.Offer{}
	from := sender.Party(now)
	for _, o := range online {
		to := o.machine.Party(now)
		if !query.Where.Matches(to.Labels, from.Labels) || !roles.Reaches(from, to) {
			continue
		}
		denied := func(message string) bool { return !roles.MayCall(from, to, message) }
		for _, device := range o.machine.Devices {
			if query.DeviceType != "" && device.Type != query.DeviceType {
				continue
			}
			if device.Served = false; o.qconn { // how a device is kept is no news to its callers
				device.Messages = o.machine.Advertised
			}
			device.Messages = slices.DeleteFunc(slices.Clone(device.Messages), denied)
			if len(device.Messages) > 0 {
				found = append(found, protocol.Offer{Machine: o.machine.Name, Device: device})
			}
		}
	}
	slices.SortFunc(found, func(a, b protocol.Offer) int {
		return cmp.Or(strings.Compare(a.Machine, b.Machine), strings.Compare(a.Device.Name, b.Device.Name))
	})
	return found
}
