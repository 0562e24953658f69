package vault

import (
	"context"
	"fmt"
	"strings"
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
	const page = 32 // an entry may have a mebibyte
	for after := ""; ; {
		entries, err := v.Store.Scan(ctx, prefix, after, page)
		if err != nil || len(entries) == 0 {
			return err
		}
		var doomed []store.Change
		for _, entry := range entries {
			if strings.HasPrefix(entry.Key, kept) {
				after = kept + "\x7f"
				break
			}
			doomed, after = append(doomed, store.Change{Key: entry.Key}), entry.Key
		}
		// What was scanned is old only if the head still says so afterwards. Nothing old ever becomes current.
		if now, err := v.open(ctx, s.scope); err != nil || now.Generation != s.Generation || now.KeyID != s.KeyID {
			return err
		}
		if len(doomed) > 0 {
			if _, err := v.Store.Commit(ctx, nil, doomed); err != nil {
				return err
			}
		}
	}
}
