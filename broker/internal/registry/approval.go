package registry

import (
	"context"
	"slices"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// The admin messages that change the registry, beside those that qconn has.
const (
	MsgRemove          = "admin/client/remove"
	MsgCreateToken     = "admin/token/create"
	MsgRevokeToken     = "admin/token/revoke"
	MsgCreateAuthToken = "admin/auth-token/create"
)

// Approval is what an admin grants. A nil list or map keeps what the machine has.
type Approval struct {
	Roles    []string
	Messages []string
	Replace  bool
	Labels   protocol.Labels
}

// Approve lets a machine in, online or not.
func (r *Registry) Approve(ctx context.Context, actor Actor, reference string, approval Approval) (*Machine, error) {
	if err := checkMessages(approval.Messages); err != nil {
		return nil, err
	}
	return r.change(ctx, actor, reference, true, func(tx *txn, m *Machine) error {
		if m.Revoked {
			return errRevokedForGood(m)
		}
		if approval.Roles != nil {
			if err := tx.roles.CheckDefined(approval.Roles); err != nil {
				return err
			}
			m.Roles, m.RolesFromToken = distinct(approval.Roles), false
		}
		if err := tx.checkTokenRoles(m); err != nil {
			return err
		}
		if approval.Messages != nil {
			m.Messages = distinct(approval.Messages)
		}
		if err := tx.roles.MayGrant(actor.Party, m.Roles); err != nil {
			return err
		}
		if err := tx.takeName(actor, m, approval.Replace); err != nil {
			return err
		}
		if approval.Labels != nil {
			var err error
			if m.Labels, err = grantLabels(tx.roles, actor, approval.Labels); err != nil {
				return err
			}
		}
		if !m.Connected(tx.now) && m.isAdmin(tx.now) {
			m.AdminUntil = time.Time{} // it ended with the certificate, and this actor may lack the rights that it gave
		}
		m.Approved, m.WasApproved, m.WasLetIn, m.Readmitted = true, true, true, m.Expired(tx.now)
		tx.audit(actor.Subject, protocol.MsgAdminApprove, m, "approved with roles %q and messages %q%s", m.Roles, m.Messages, andLabels(m.Labels))
		return nil
	})
}

func (tx *txn) takeName(actor Actor, m *Machine, replace bool) error {
	holder := tx.holder(m.Name, tx.now)
	if holder == nil || holder.ID == m.ID {
		return tx.checkUnreserved(m.Name, m.ID)
	}
	if !replace {
		return errNameHeld(holder).
			WithHint("to revoke that one and give the name to this one, run: qmesh admin machine approve %[1]s --replace; "+
				"to keep both, first run: qmesh admin machine rename %[1]s NAME", m.ID)
	}
	if err := tx.roles.Holds(actor.Party, protocol.MsgAdminRevoke); err != nil {
		return err
	}
	if len(holder.Labels) > 0 { // they belong to the place, whatever a spare's token gave it
		m.Labels = holder.Labels
	}
	tx.putMachine(revoked(holder))
	tx.audit(actor.Subject, protocol.MsgAdminRevoke, holder, "revoked, and replaced by %s", m.ID)
	tx.distrustTokenOf(actor.Subject, holder, "replaced")
	return nil
}

// SetRoles replaces a machine's roles.
func (r *Registry) SetRoles(ctx context.Context, actor Actor, reference string, roles []string) (*Machine, error) {
	return r.change(ctx, actor, reference, false, func(tx *txn, m *Machine) error {
		if m.Revoked {
			return errRevokedForGood(m)
		}
		if err := tx.roles.CheckDefined(roles); err != nil {
			return err
		}
		added := slices.DeleteFunc(slices.Clone(roles), func(role string) bool { return slices.Contains(m.Roles, role) })
		if err := tx.roles.MayGrant(actor.Party, added); err != nil {
			return err
		}
		m.Roles, m.RolesFromToken = distinct(roles), false
		tx.audit(actor.Subject, protocol.MsgAdminSetRoles, m, "roles %q", m.Roles)
		return nil
	})
}

// Revoke shuts a machine out for good, and frees its name.
func (r *Registry) Revoke(ctx context.Context, actor Actor, reference string) (*Machine, error) {
	return r.change(ctx, actor, reference, false, func(tx *txn, m *Machine) error {
		*m = *revoked(m)
		tx.audit(actor.Subject, protocol.MsgAdminRevoke, m, "revoked")
		return nil
	})
}

// Remove revokes a machine and takes it off the list.
func (r *Registry) Remove(ctx context.Context, actor Actor, reference string) (*Machine, error) {
	return r.change(ctx, actor, reference, false, func(tx *txn, m *Machine) error {
		*m = Machine{ID: m.ID, Name: m.Name, KeyHash: m.KeyHash, Revoked: true, Removed: true}
		tx.audit(actor.Subject, MsgRemove, m, "revoked and removed")
		return nil
	})
}

// change lets edit work on a copy of the machine that reference means, and stores that.
func (r *Registry) change(ctx context.Context, actor Actor, reference string, preferPending bool, edit func(*txn, *Machine) error) (*Machine, error) {
	var m *Machine
	var shutsOut bool
	var approveOff []string
	err := r.update(ctx, func(tx *txn) error {
		found, err := tx.find(reference, tx.now, preferPending)
		if err != nil {
			return err
		}
		m = new(*found)
		if err := edit(tx, m); err != nil {
			return err
		}
		holder := tx.holder(m.Name, tx.now)
		shutsOut = m.Revoked || holder != nil && holder.ID != m.ID // which an approval replaces
		if m.Revoked {
			tx.distrustTokenOf(actor.Subject, found, "revoked")
		}
		approveOff = tx.approveOff
		tx.putMachine(m)
		return nil
	})
	if err == nil && shutsOut {
		var ended Ended
		ended, err = r.endMadeByRevoked(ctx, actor)
		m.ApproveOff = append(approveOff, ended.ApproveOff...)
	}
	return m, err
}

func revoked(m *Machine) *Machine {
	m = new(*m)
	m.Revoked, m.Approved, m.Readmitted, m.AdminUntil, m.NextName = true, false, false, time.Time{}, ""
	return m
}

func errRevokedForGood(m *Machine) error {
	return protocol.Errorf(protocol.InvalidState, "%s is revoked, and stays so", m.Name).
		WithHint("on that machine, run qmesh reset and enrol it again")
}

func checkMessages(messages []string) error {
	if len(messages) > protocol.MaxHandlers {
		return protocol.Errorf(protocol.TooLarge, "a list has at most %d message types", protocol.MaxHandlers)
	}
	for _, message := range messages {
		if err := protocol.CheckMessage(message); err != nil {
			return err
		}
	}
	return nil
}

// distinct keeps the order, which decides the role that a sidecar claims.
func distinct(words []string) []string {
	var kept []string
	for _, word := range words {
		if !slices.Contains(kept, word) {
			kept = append(kept, word)
		}
	}
	return kept
}
