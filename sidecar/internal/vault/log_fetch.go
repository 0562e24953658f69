package vault

import (
	"cmp"
	"context"
	"slices"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// remote reads the broker's copy of a log over one link.
type remote struct {
	*log
	session *uplink.Session
}

// list asks how the broker's copy stands, and for the hashes that follow those listed so far.
func (r remote) list(ctx context.Context, listed uint64, mark keyring.Position) (keyring.LogState, error) {
	query := keyring.LogSync{Scope: r.scope, Listed: listed, Mark: mark, Confirms: true}
	theirs, err := uplink.Ask[keyring.LogState](ctx, r.session, keyring.MsgLogSync, query)
	if err == nil {
		known := theirs
		known.Hashes = nil
		r.broker.Store(&known)
	}
	return theirs, err
}

// take fetches the first few of the listed changes.
func (r remote) take(ctx context.Context, theirs keyring.LogState) (batch, error) {
	next := batch{hashes: theirs.Hashes, head: theirs.Head}
	var lacking []keyring.Hash
	err := r.view(func(book *ledger) error {
		lacking = slices.DeleteFunc(slices.Clone(theirs.Hashes), book.holds)
		next.mustSend = r.mustSend(book)
		return nil
	})
	if err != nil {
		return batch{}, err
	}
	if next.arrivals, err = r.fetch(ctx, theirs.ReceiptKey, lacking); err != nil {
		return batch{}, err
	}
	if len(next.arrivals) < len(lacking) {
		next.hashes = next.hashes[:slices.Index(next.hashes, lacking[len(next.arrivals)])]
	}
	return next, nil
}

// fetch returns the first few of the changes, once it has stored their keys as far as those are wrapped.
func (r remote) fetch(ctx context.Context, receiptKey []byte, hashes []keyring.Hash) ([]arrival, error) {
	if len(hashes) == 0 {
		return nil, nil
	}
	changes, err := uplink.Ask[[]keyring.Signed](ctx, r.session, keyring.MsgLogFetch, keyring.LogFetch{Scope: r.scope, Hashes: hashes})
	if err != nil {
		return nil, err
	}
	arrivals, err := r.holdings.verify(ctx, r.session, r.scope, receiptKey, changes...)
	if err != nil {
		return nil, err
	}
	asked := func(a arrival, hash keyring.Hash) bool { return a.hash == hash }
	if len(arrivals) == 0 || !slices.EqualFunc(arrivals, hashes[:min(len(arrivals), len(hashes))], asked) {
		return nil, protocol.Errorf(protocol.InvalidRequest, "the broker sent other changes than those asked for")
	}
	var wanted []keyring.KeyID
	err = r.view(func(book *ledger) error {
		for _, a := range arrivals {
			if id := a.item.KeyID; !slices.Contains(wanted, id) && !book.Has(book.key(keyFolder, id.String())) {
				wanted = append(wanted, id)
			}
		}
		return nil
	})
	return arrivals, cmp.Or(err, r.fetchKeys(ctx, wanted))
}

func (r remote) fetchKeys(ctx context.Context, wanted []keyring.KeyID) error {
	for ids := range slices.Chunk(wanted, keyring.MaxBatch) {
		wraps, err := uplink.Ask[[]keyring.OwnWrap](ctx, r.session, keyring.MsgKeys, keyring.KeyQuery{Scope: r.scope, IDs: ids})
		if err != nil {
			return err
		}
		self, keys := r.holdings.self, make(map[keyring.KeyID]keyring.DataKey)
		var broken []keyring.KeyID
		for _, own := range wraps {
			if key, err := self.Private.Unwrap(r.scope, own.KeyID, self.ID, own.Wrap); err == nil {
				keys[own.KeyID] = key
			} else {
				broken = append(broken, own.KeyID)
			}
		}
		err = r.update(func(book *ledger) error {
			for id, key := range keys {
				book.addKey(id, key)
			}
			return nil
		})
		if err == nil && broken != nil {
			_, err = uplink.Ask[[]keyring.OwnWrap](ctx, r.session, keyring.MsgKeys, keyring.KeyQuery{Scope: r.scope, Broken: broken})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
