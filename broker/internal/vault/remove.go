package vault

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// Remove deletes a log or a secret. Its next generation tells the machines to drop their copies, and not to bring
// them back as they would after a restore.
func (v *Vault) Remove(ctx context.Context, actor audit.Subject, scope keyring.Scope) error {
	err := v.update(ctx, scope, func(tx *txn) error {
		if !tx.exists() {
			return errMissing(scope)
		}
		event := audit.Event{Actor: actor, Action: MsgRemoveSecret, Detail: scope.Name()}
		if scope.IsLog() {
			event.Action, event.Detail = MsgRemoveLog, fmt.Sprintf("%s, with %d changes", scope.Name(), tx.Position.Count)
		}
		tx.head = head{Generation: tx.Generation + 1, Version: tx.Version, UpdatedAt: time.Now()}
		tx.events = append(tx.events, event)
		return nil
	})
	if err != nil {
		return err
	}
	return v.sweep(ctx, scope)
}

// CleanUp finishes the sweeps that were cut short.
func (v *Vault) CleanUp(ctx context.Context) error {
	return store.Visit(ctx, v.Store, headPrefix, "", func(scope string, h head) (bool, error) {
		if h.Generation == 0 && h.Version < 2 {
			return true, nil
		}
		return true, v.sweep(ctx, keyring.Scope(scope))
	})
}

// sweep deletes the earlier generations of a scope, and the wraps of a secret's earlier versions.
func (v *Vault) sweep(ctx context.Context, scope keyring.Scope) error {
	s, err := v.open(ctx, scope)
	if err != nil {
		return err
	}
	if err := v.deleteAround(ctx, s, dataPrefix+string(scope)+"/", s.key("")); err != nil || scope.IsLog() {
		return err
	}
	return v.deleteAround(ctx, s, s.key(wrapFolder), s.wrapKey(s.KeyID, ""))
}

// deleteAround deletes all under a prefix but one folder. It stops if the scope is replaced, whose own sweep follows.
func (v *Vault) deleteAround(ctx context.Context, s *shelf, prefix, kept string) error {
	for _, after := range []string{"", kept + "\x7f"} {
		for entries, err := range v.Store.Pages(ctx, prefix, after) {
			if err != nil {
				return err
			}
			doomed := entries
			if at := slices.IndexFunc(entries, func(entry store.Entry) bool { return entry.Key >= kept }); after == "" && at >= 0 {
				doomed = entries[:at]
			}
			if current, err := v.deleteOld(ctx, s, doomed); err != nil || !current {
				return err
			}
			if len(doomed) < len(entries) {
				break
			}
		}
	}
	return nil
}

// deleteOld takes what was scanned for old only if the head still says so afterwards. Nothing old ever becomes current.
func (v *Vault) deleteOld(ctx context.Context, s *shelf, entries []store.Entry) (current bool, err error) {
	if len(entries) == 0 {
		return true, nil
	}
	if now, err := v.open(ctx, s.scope); err != nil || now.Generation != s.Generation || now.KeyID != s.KeyID {
		return false, err
	}
	batch := store.Batch{Store: v.Store}
	for _, entry := range entries {
		if err := batch.Add(ctx, store.Change{Key: entry.Key}); err != nil {
			return false, err
		}
	}
	return true, batch.Flush(ctx)
}
