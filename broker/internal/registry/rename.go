package registry

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// A name is in a machine's certificate, and the seal checks it. So a rename only reserves the name. The machine learns
// of it from its standing and renews, and its record takes the name when the new certificate is first shown. A machine
// whose certificate and record differ for any other reason renews too, and gets the record's name.

const (
	// MsgRename is the admin message that renames a machine.
	MsgRename = "admin/client/rename"
	// actionRename is what the audit log calls it when that takes effect, or cannot.
	actionRename = "rename"
)

// Rename gives a machine the name that its next certificate will have. Its present name calls a rename off.
// A name that several machines have means none of them, since either could be the one that is to give way.
func (r *Registry) Rename(ctx context.Context, actor Actor, reference, name string) (*Machine, error) {
	name, err := protocol.MachineName(name)
	if err != nil {
		return nil, err
	}
	if r.config.CheckBrokers != nil && r.config.CheckBrokers(ctx) != nil {
		return nil, protocol.Errorf(protocol.InvalidState, "a broker of the cluster is too old to rename machines, or cannot be asked").
			WithHint("upgrade every broker first; see: qmesh admin brokers")
	}
	return r.change(ctx, actor, reference, false, func(tx *txn, m *Machine) error {
		switch meant := tx.answeringTo(strings.ToLower(reference)); {
		case len(meant) > 1 && slices.Contains(meant, tx.machines[m.ID]):
			return errAmbiguous(meant, tx.now)
		case m.Revoked:
			return errRevokedForGood(m)
		case !m.Renamable:
			return protocol.Errorf(protocol.InvalidState, "%s cannot be renamed: it runs an older sidecar or a qconn client, or has never connected", m.Name).
				WithHint("upgrade its sidecar, and let it connect once")
		case name == m.Name:
			m.NextName = ""
			tx.audit(actor.Subject, MsgRename, m, "keeps its name")
			return nil
		}
		if err := tx.checkFree(name, m.ID, tx.now); err != nil {
			return err
		}
		m.NextName = name
		tx.audit(actor.Subject, MsgRename, m, "becomes %s with its next certificate", name)
		return nil
	})
}

// answeringTo returns the machines that are not revoked, and have a name or are about to take it.
func (v *view) answeringTo(name string) []*Machine {
	found := slices.DeleteFunc(slices.Clone(v.named(name)), func(m *Machine) bool { return m.Revoked })
	if m := v.byNextName[name]; m != nil {
		found = append(found, m)
	}
	return found
}

// Misnamed reports whether a certificate with this name must be renewed at once.
func (m *Machine) Misnamed(shown string) bool { return m.NextName != "" || m.Name != shown }

// checkFree returns Conflict unless a name is free for the machine with this ID.
func (v *view) checkFree(name, id string, now time.Time) error {
	if holder := v.holder(name, now); holder != nil && holder.ID != id {
		return errNameHeld(holder).WithHint("choose another name, or first rename or revoke that machine")
	}
	return v.checkUnreserved(name, id)
}

// checkUnreserved refuses a name that another machine is about to take. There is no host to replace under it yet.
func (v *view) checkUnreserved(name, id string) error {
	if m := v.byNextName[name]; m != nil && m.ID != id {
		return protocol.Errorf(protocol.Conflict, "the name %s is held for %s, which is being renamed", name, m.Name).
			WithHint("to call that off, run: qmesh admin machine rename %s %s", m.ID, m.Name)
	}
	return nil
}

// followName gives a record the name of the certificate that is shown, if that is the coming one. So it does for a
// certificate that the store has never heard of, which is from after the backup that it was restored from.
func (tx *txn) followName(m *Machine, shown pki.Identity) {
	if shown.Name == m.Name || shown.Name != m.NextName && shown.Counter <= m.Issued {
		return
	}
	if shown.Name == m.NextName {
		m.NextName = ""
	}
	if taken := tx.checkFree(shown.Name, m.ID, tx.now); taken != nil {
		tx.audit(audit.Broker, actionRename, m, "keeps its name, since %s", protocol.AsError(taken).Message)
		return
	}
	was := m.Name
	m.Name = shown.Name
	tx.audit(m.Subject(), actionRename, m, "renamed from %s to %s", was, m.Name)
}

// noteRenamable frees the coming name of a machine that has gone back to a sidecar which would never take it.
func (tx *txn) noteRenamable(m *Machine, renamable bool) {
	if m.Renamable = renamable; !renamable && m.NextName != "" {
		tx.audit(audit.Broker, actionRename, m, "does not become %s, since it runs an older sidecar now", m.NextName)
		m.NextName = ""
	}
}
