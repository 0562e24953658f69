package vault

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// The admin messages that change the vault.
const (
	MsgAssign       = "admin/secret/assign"
	MsgUnassign     = "admin/secret/unassign"
	MsgRemoveSecret = "admin/secret/remove"
	MsgRemoveLog    = "admin/log/remove"
)

const (
	// wrapPatience is how long an assignment waits for a holder that is online.
	wrapPatience = 5 * time.Second
	wrapPoll     = 10 * time.Millisecond
)

func errMissing(scope keyring.Scope) error {
	kind := "secret"
	if scope.IsLog() {
		kind = "log"
	}
	return protocol.Errorf(protocol.NotFound, "there is no %s %s", kind, scope.Name()).WithHint("run: qmesh admin %s list", kind)
}

// Assign makes a machine a reader of a secret, and reports whether it can read it now.
func (v *Vault) Assign(ctx context.Context, actor audit.Subject, scope keyring.Scope, m *registry.Machine) (ready bool, err error) {
	if m.Revoked {
		return false, protocol.Errorf(protocol.InvalidState, "%s is revoked, and stays so", m.Name).
			WithHint("on that machine, run qmesh reset and enrol it again")
	}
	var s *shelf
	var g gap
	err = v.update(ctx, scope, func(tx *txn) error {
		s = tx.shelf
		if !tx.exists() {
			return errMissing(scope)
		}
		readers, err := v.readers(ctx, s)
		if err != nil {
			return err
		}
		holders, err := v.holders(ctx, s, s.KeyID)
		if err != nil {
			return err
		}
		g = gap{s.KeyID, lacking(map[string]*registry.Machine{m.Member(): m}, holders), v.able(readers, holders), holders[keyring.Escrow].Data}
		ready = holders[m.Member()].Data != nil
		if !ready && len(g.holders) == 0 && g.escrow == nil {
			return protocol.Errorf(protocol.InvalidState, "no machine is left that holds the key of %s, and it is not in escrow", scope.Name()).
				WithHint("put it again from a machine that may replace it; if none may, first run: qmesh admin secret remove %s", scope.Name())
		}
		record, revision, err := store.Load[reader](ctx, v.Store, s.key(readerFolder+m.Member()))
		if revision == 0 || record.Matched {
			tx.assign(m.Member(), reader{})
			tx.events = append(tx.events, audit.Event{Actor: actor, Action: MsgAssign, Machine: m.Subject(), Detail: scope.Name()})
		}
		return err
	})
	if err != nil || ready || !v.canClose(g) {
		return ready, err
	}
	if _, err := v.fill(ctx, s, []gap{g}); err != nil {
		return false, err
	}
	for end, pause := time.Now().Add(wrapPatience), wrapPoll; ; pause += wrapPoll {
		if own, _, err := v.loadWrap(ctx, s, s.KeyID, m.Member()); err != nil || own.Data != nil || time.Now().After(end) {
			return own.Data != nil, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
}

// Unassign serves a machine no more of a secret.
func (v *Vault) Unassign(ctx context.Context, actor audit.Subject, scope keyring.Scope, m *registry.Machine) error {
	return v.update(ctx, scope, func(tx *txn) error {
		if !tx.exists() {
			return errMissing(scope)
		}
		where, err := v.selector(ctx, tx.shelf)
		if err != nil {
			return err
		}
		if picks(where, m) {
			return protocol.Errorf(protocol.Conflict, "%s has the secret %s because it matches %s", m.Name, scope.Name(), where).
				WithHint("change the machine's labels, or the selector: qmesh admin secret assign %s --where SELECTOR", scope.Name())
		}
		record, err := v.Store.Get(ctx, tx.key(readerFolder+m.Member()))
		if err != nil || record.Revision == 0 {
			return err
		}
		tx.events = append(tx.events, audit.Event{Actor: actor, Action: MsgUnassign, Machine: m.Subject(), Detail: scope.Name()})
		return v.unassign(ctx, tx, m.Member())
	})
}

func (v *Vault) unassign(ctx context.Context, tx *txn, member string) error {
	_, size, err := v.loadWrap(ctx, tx.shelf, tx.KeyID, member)
	tx.write(store.Change{Key: tx.key(readerFolder + member)})
	tx.write(store.Change{Key: tx.wrapKey(tx.KeyID, member)})
	tx.Bytes -= size
	tx.Rewraps++
	return err
}
