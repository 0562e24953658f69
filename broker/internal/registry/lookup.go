package registry

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Machine returns a record, or nil.
func (r *Registry) Machine(id string) *Machine {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.view.machines[id]
}

// Roles returns the role definitions in force.
func (r *Registry) Roles() *policy.Roles {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.view.roles
}

// Machines returns up to limit machines in the order of their names, from behind the one with the ID after. Match
// picks them, unless it is nil.
func (r *Registry) Machines(after string, limit int, match func(*Machine) bool) ([]*Machine, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	rest := r.view.listed
	if after != "" {
		last := r.view.machines[after]
		if last == nil {
			return nil, protocol.Errorf(protocol.InvalidRequest, `"after" names no machine`).WithHint("list again from the start")
		}
		rest = rest[r.view.position(last.Name, last.ID+"\x00"):]
	}
	var found []*Machine
	for i := 0; i < len(rest) && len(found) < limit; i++ {
		if match == nil || match(rest[i]) {
			found = append(found, rest[i])
		}
	}
	return found, nil
}

// Each visits the listed machines in the order of their names. It holds up every change meanwhile.
func (r *Registry) Each(visit func(*Machine, *policy.Roles)) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, m := range r.view.listed {
		visit(m, r.view.roles)
	}
}

// OfType returns the machines of the fleet that have a device of this type, even an absent one.
func (r *Registry) OfType(deviceType string) []*Machine {
	r.mu.RLock()
	defer r.mu.RUnlock()
	machines := make([]*Machine, 0, len(r.view.byType[deviceType]))
	for id := range r.view.byType[deviceType] {
		machines = append(machines, r.view.machines[id])
	}
	return machines
}

// Holder returns the machine that holds a name, or nil.
func (r *Registry) Holder(name string) *Machine {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.view.holder(name, time.Now())
}

// Find returns the machine that an ID, a fingerprint or a name means.
func (r *Registry) Find(reference string) (*Machine, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.view.find(reference, time.Now(), false)
}

// find takes a name for its holder. With preferPending, pending machines of that name come first.
func (v *view) find(reference string, now time.Time, preferPending bool) (*Machine, error) {
	name := strings.ToLower(reference)
	if m := v.machines[name]; m != nil && !m.Removed {
		return m, nil
	}
	if fingerprint, err := pki.ParseFingerprint(reference); err == nil {
		// Never a name, or a stranger could take an admin's outdated fingerprint for its own.
		if m := v.byFingerprint[fingerprint]; m != nil {
			return m, nil
		}
		return nil, errNoMachine(reference)
	}
	if m := v.byNextName[name]; m != nil && (!preferPending || len(v.named(name)) == 0) {
		return m, nil
	}
	for _, fits := range []func(*Machine) bool{
		func(m *Machine) bool { return preferPending && m.Status(now) == protocol.StatusPending },
		func(m *Machine) bool { return m.holdsName(now) },
		func(m *Machine) bool { return !m.Revoked },
		func(*Machine) bool { return true },
	} {
		found := slices.DeleteFunc(slices.Clone(v.named(name)), func(m *Machine) bool { return !fits(m) })
		if len(found) == 1 {
			return found[0], nil
		}
		if len(found) > 1 {
			return nil, errAmbiguous(found, now)
		}
	}
	return nil, errNoMachine(reference)
}

func (v *view) holder(name string, now time.Time) *Machine {
	for _, m := range v.named(name) {
		if m.holdsName(now) {
			return m
		}
	}
	return nil
}

func errNoMachine(reference string) error {
	return protocol.Errorf(protocol.NotFound, "there is no machine %.80q", reference).WithHint("run: qmesh admin machine list")
}

func errAmbiguous(machines []*Machine, now time.Time) error {
	const most = 20
	var list []string
	for _, m := range machines[:min(len(machines), most)] {
		list = append(list, fmt.Sprintf("%s (%v, %v)", m.ID, m.Status(now), m.Fingerprint))
	}
	return protocol.Errorf(protocol.Conflict, "%d machines are named %s: %s", len(machines), machines[0].Name, strings.Join(list, ", ")).
		WithHint("use the ID or fingerprint that qmesh status shows on the machine that you mean")
}
