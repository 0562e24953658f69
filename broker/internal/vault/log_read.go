package vault

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// maxFetchSize ends a reply with changes.
const maxFetchSize = 2 << 20

// indexEntry lists the changes of one push.
type indexEntry struct {
	Before keyring.Position `cbor:"1,keyasint,omitzero"`
	Hashes []keyring.Hash   `cbor:"2,keyasint"`
}

func indexName(count uint64) string { return fmt.Sprintf("%016x", count) }

func (v *Vault) receiptKey() ed25519.PublicKey { return v.ReceiptKey.Public().(ed25519.PublicKey) }

func checkLog(scope keyring.Scope) error {
	if !scope.IsLog() {
		return protocol.Errorf(protocol.InvalidRequest, "%.80q is no log", scope)
	}
	return scope.Check()
}

func (v *Vault) openLog(ctx context.Context, scope keyring.Scope) (*shelf, error) {
	if err := checkLog(scope); err != nil {
		return nil, err
	}
	return v.open(ctx, scope)
}

// Sync says how a log stands, with the next hashes for a reader. Its cost does not depend on the log's length.
func (c *Client) Sync(ctx context.Context, query keyring.LogSync) (state keyring.LogState, err error) {
	v := c.vault
	if err := checkLog(query.Scope); err != nil {
		return state, err
	}
	c.subscribe(query.Scope)
	s, err := v.open(ctx, query.Scope)
	if err != nil {
		return state, err
	}
	m := c.machine()
	state = keyring.LogState{Generation: s.Generation, Room: v.LogQuota, ReceiptKey: v.receiptKey()}
	if err := v.mayRead(ctx, m, s); err != nil {
		c.hush(s.scope)
		// One that only appends syncs before each push, and has not thereby tried to read.
		state.Unreadable = protocol.AsError(err)
		if v.mayWrite(m, s) != nil {
			v.Audit.Refuse(m.Subject(), "read "+string(s.scope), m.Subject(), err)
			return state, nil
		}
	}
	state.Head, state.Room, state.Readers = s.Position, v.room(s), v.readerEpoch(s.scope)
	if state.Diverged, err = v.diverged(ctx, s, query.Mark); err != nil || state.Diverged || state.Unreadable != nil {
		return state, err
	}
	defer func() { c.noteProgress(s, query, len(state.Hashes)) }()
	if state.Rewraps = s.Rewraps; query.Listed >= s.Position.Count {
		return state, nil
	}
	wanted := int(min(s.Position.Count-query.Listed, keyring.MaxBatch))
	err = store.Visit(ctx, v.Store, s.key(indexFolder), indexName(query.Listed), func(_ string, entry indexEntry) (bool, error) {
		fresh := entry.Hashes[max(query.Listed, entry.Before.Count)-entry.Before.Count:]
		state.Hashes = append(state.Hashes, fresh[:min(len(fresh), wanted-len(state.Hashes))]...)
		return len(state.Hashes) < wanted, nil
	})
	return state, err
}

func (v *Vault) diverged(ctx context.Context, s *shelf, mark keyring.Position) (bool, error) {
	if mark.Count == 0 || mark.Count >= s.Position.Count {
		return mark.Count != 0 && mark != s.Position, nil
	}
	entries, err := v.Store.Scan(ctx, s.key(indexFolder), s.key(indexFolder+indexName(mark.Count-1)), 1)
	if err != nil || len(entries) == 0 {
		return true, err
	}
	entry, err := store.Decode[indexEntry](entries[0])
	at := entry.Before
	for _, hash := range entry.Hashes {
		if at.Count < mark.Count {
			at = at.After(hash)
		}
	}
	return at != mark, err
}

// Fetch returns the first few of the changes that a reader asks for.
func (c *Client) Fetch(ctx context.Context, query keyring.LogFetch) (changes []keyring.Signed, err error) {
	v := c.vault
	s, err := v.openLog(ctx, query.Scope)
	if err == nil {
		err = errors.Join(checkBatch(len(query.Hashes)), v.mayRead(ctx, c.machine(), s))
	}
	if err != nil {
		return nil, err
	}
	for size := 0; len(changes) < len(query.Hashes) && size < maxFetchSize; {
		hash := query.Hashes[len(changes)]
		change, revision, err := store.Load[keyring.Signed](ctx, v.Store, s.key(changeFolder+hash.String()))
		if err != nil {
			return nil, err
		}
		if revision == 0 {
			return nil, protocol.Errorf(protocol.NotFound, "the log %s has no change %v", s.scope.Name(), hash)
		}
		changes, size = append(changes, change), size+len(change.Body)
	}
	return changes, v.mayRead(ctx, c.machine(), s) // it may have lost the right while the store was read
}
