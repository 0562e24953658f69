package vault

import (
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// summary is what memory holds of a scope that exists.
type summary struct {
	bytes   int64
	rewraps uint64

	// As of the reconciler's last look.
	surveyed bool
	where    protocol.Selector // of a secret; only the reconciler uses it
	readers  uint64
	pending  int
}

func (v *Vault) apply(update store.Update) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if update.Snapshot {
		clear(v.scopes)
		v.used, v.logs = 0, 0
		v.announceAll()
	}
	for _, entry := range update.Entries {
		scope := keyring.Scope(entry.Key[len(headPrefix):])
		h, err := store.Decode[head](entry)
		if err != nil {
			return err
		}
		v.note(scope, h)
		v.announce(scope, h.Bytes == 0)
	}
	return nil
}

func (v *Vault) note(scope keyring.Scope, h head) {
	isLog := 0
	if scope.IsLog() {
		isLog = 1
	}
	known := v.scopes[scope]
	if known == nil {
		known = new(summary)
		v.scopes[scope], v.logs = known, v.logs+isLog
	}
	v.used += h.Bytes - known.bytes
	known.bytes = h.Bytes
	if h.Bytes == 0 {
		delete(v.scopes, scope)
		v.logs -= isLog
	}
	if known.rewraps != h.Rewraps {
		known.rewraps, known.surveyed = h.Rewraps, false
		v.stir()
	}
}
