package router

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
)

// Explain says whether a call is allowed, by the decision that the call itself would meet, and why. An allowed call can
// still fail for a machine that is offline or lacks the device, and the reason then says so.
func (r *Router) Explain(sender *registry.Machine, query protocol.Resolve) (allowed bool, reason string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	q := &search{Router: r, Resolve: query, sender: sender.Party(now), now: now, allowUnsealed: true}
	if !sender.Connected(now) {
		return false, fmt.Sprintf("%s is %v, so it makes no calls", sender.Name, sender.Status(now))
	}
	receiver, lead, err := q.example()
	if err != nil {
		return false, err.Error()
	}
	allowed, reason = r.roles.Explain(q.sender, receiver.Party(now), q.Role, q.Message)
	if _, err := q.find(); allowed && err != nil {
		reason += "; but for now, " + err.Error()
	}
	return allowed, lead + reason
}

// example returns the machine whose case decides, with words that say how it stands for a device type.
func (q *search) example() (receiver *registry.Machine, lead string, err error) {
	if q.Target.Machine != "" {
		if receiver = q.config.Registry.Holder(q.Target.Machine); receiver == nil {
			err = fmt.Errorf("no approved machine is named %s", q.Target.Machine)
		}
		return receiver, "", err
	}
	machines, home := q.candidates()
	switch {
	case home:
		lead = fmt.Sprintf("the site %s has such a device, so calls stay there. ", q.sender.Labels.Site())
	case len(machines) > 0:
		lead = fmt.Sprintf("machines that may take it: %d. ", len(machines))
	default:
		lead = "no machine may take it. "
		machines = slices.DeleteFunc(q.config.Registry.OfType(q.Target.DeviceType), func(m *registry.Machine) bool { return !q.selects(m) || !q.has(m) })
	}
	if len(machines) == 0 && q.Where != "" {
		return nil, "", fmt.Errorf("no machine that matches %s has a device of the type %q that handles %q", q.Where, q.Target.DeviceType, q.Message)
	}
	if len(machines) == 0 {
		return nil, "", fmt.Errorf("no machine has a device of the type %q that handles %q", q.Target.DeviceType, q.Message)
	}
	receiver = slices.MinFunc(machines, func(a, b *registry.Machine) int { return strings.Compare(a.Name, b.Name) })
	return receiver, lead + "For " + receiver.Name + ": ", nil
}
