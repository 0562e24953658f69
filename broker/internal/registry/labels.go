package registry

import (
	"context"
	"maps"
	"slices"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/protocol"
)

// MsgSetLabels is the admin message that changes a machine's labels. Whatever else gives labels needs its right too.
const MsgSetLabels = "admin/client/set-labels"

// SetLabels replaces a machine's labels.
func (r *Registry) SetLabels(ctx context.Context, actor Actor, reference string, labels protocol.Labels) (*Machine, error) {
	return r.change(ctx, actor, reference, false, func(tx *txn, m *Machine) (err error) {
		if m.Revoked {
			return errRevokedForGood(m)
		}
		m.Labels, err = grantLabels(tx.roles, actor, labels)
		tx.audit(actor.Subject, MsgSetLabels, m, "labels %q", m.Labels.String())
		return err
	})
}

// grantLabels returns labels in their one spelling, if the actor may give any. Nil gives none, and needs no right.
func grantLabels(roles *policy.Roles, actor Actor, labels protocol.Labels) (protocol.Labels, error) {
	if labels == nil {
		return nil, nil
	}
	if err := roles.Holds(actor.Party, MsgSetLabels); err != nil {
		return nil, err
	}
	return labels.Normalize()
}

// putLabels writes a machine's labels if they have changed. They have a record of their own, because a broker from before
// labels would drop them from the machine's at its next renewal.
func (tx *txn) putLabels(id string, labels protocol.Labels) {
	switch {
	case maps.Equal(labels, tx.labels[id]):
	case len(labels) == 0:
		tx.delete(labelsPrefix + id)
	default:
		put(tx, labelsPrefix+id, labels)
	}
}

func (v *view) setLabels(id string, value []byte) (err error) {
	delete(v.labels, id)
	if value != nil {
		if v.labels[id], err = protocol.Unmarshal[protocol.Labels](value); err != nil {
			return err
		}
	}
	if old := v.machines[id]; old != nil {
		v.unindex(old)
		v.index(new(*old))
	}
	return nil
}

// InSite returns the machines of a site that were approved and are not revoked.
func (r *Registry) InSite(site string) []*Machine {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.view.bySite[site]))
}

// andLabels ends an entry of the audit log.
func andLabels(labels protocol.Labels) string {
	if len(labels) == 0 {
		return ""
	}
	return ", and the labels " + labels.String()
}
