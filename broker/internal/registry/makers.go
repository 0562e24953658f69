package registry

import (
	"context"
	"fmt"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Maker returns who made the token. It is empty for one from a release that did not note that, unless it is an invite.
func (t *Token) Maker() audit.Subject {
	if t.Invite != nil {
		return t.Invite.By
	}
	return t.By
}

// Ended is what has gone with its maker.
type Ended struct {
	Invites    []*Token
	AuthTokens int
	ApproveOff []string // the IDs of tokens
}

// EndMadeBy deletes the unused invites and auth tokens of an operator or API key that is shut out. Each is an approval
// that has yet to take effect, and so is the approve of a provisioning token, which goes off. The token stays.
func (r *Registry) EndMadeBy(ctx context.Context, actor Actor, makerID string) (Ended, error) {
	return r.endMadeBy(ctx, actor, func(_ *view, id string) bool { return id == makerID })
}

// endMadeByRevoked follows the revocation of a machine. That closes its link, over which the order may have come.
func (r *Registry) endMadeByRevoked(ctx context.Context, actor Actor) (Ended, error) {
	return r.endMadeBy(ctx, actor, func(v *view, id string) bool { return v.machines[id] != nil && v.machines[id].Revoked })
}

func (r *Registry) endMadeBy(ctx context.Context, actor Actor, isOut func(v *view, makerID string) bool) (all Ended, err error) {
	for more := true; more; {
		var ended Ended
		err := r.update(context.WithoutCancel(ctx), func(tx *txn) error {
			ended = tx.endMadeBy(actor.Subject, "", isOut)
			more = tx.full()
			return nil
		})
		if err != nil {
			return all, fmt.Errorf("the maker is shut out, but its unused invites may live on: %w", err)
		}
		all.Invites, all.AuthTokens = append(all.Invites, ended.Invites...), all.AuthTokens+ended.AuthTokens
		all.ApproveOff = append(all.ApproveOff, ended.ApproveOff...)
	}
	return all, nil
}

// endMadeBy deletes as many as fit. It spares the invite with the admission that is being used, if any.
func (tx *txn) endMadeBy(actor audit.Subject, inUse string, isOut func(v *view, makerID string) bool) (ended Ended) {
	for id, token := range tx.tokens {
		unused := token.Invite != nil && token.UsedBy == "" && token.Invite.ID != inUse && !token.Expired(tx.now)
		if unused && isOut(tx.view, token.Invite.By.ID) && !tx.full() {
			tx.delete(token.storeKey())
			tx.audit(actor, MsgRevokeToken, &Machine{Name: token.Invite.Name}, "invite %s ends with its maker, %s", id, token.Invite.By.Name)
			ended.Invites = append(ended.Invites, token)
		}
		if token.Approves() && isOut(tx.view, token.By.ID) && !tx.full() {
			tx.switchApproveOff(actor, token, makerIsOut(token))
			ended.ApproveOff = append(ended.ApproveOff, id)
		}
	}
	for hash, token := range tx.authTokens {
		if tx.now.Before(token.ExpiresAt) && isOut(tx.view, token.By.ID) && !tx.full() {
			tx.delete(authTokenPrefix + hash)
			tx.audit(actor, MsgRevokeToken, nil, "an auth token ends with its maker, %s", token.By.Name)
			ended.AuthTokens++
		}
	}
	return ended
}

// outlivesMaker reports whether the machine that gave an admission has been revoked or replaced since.
func (v *view) outlivesMaker(terms Admission) bool { return v.hostIsOut(terms.By.ID, terms.ByHost) }

// hostIsOut reports whether an ID is that of a machine which is revoked, or has another host than this one. A host of 0
// is not known.
func (v *view) hostIsOut(id string, host uint64) bool {
	m := v.machines[id]
	return m != nil && (m.Revoked || host != 0 && host != m.host())
}

// host counts, from 1, the hosts that have had the record.
func (m *Machine) host() uint64 { return m.Issued/pki.HostLeap + 1 }
