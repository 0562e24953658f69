package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// sync is one round: it takes a batch from the broker, and sends one. Its cost depends on those, not on the log's length.
func (l *log) sync(ctx context.Context, s *uplink.Session) error {
	var own meta
	if err := l.view(func(book *ledger) error { own = book.meta; return nil }); err != nil {
		return err
	}
	theirs, err := uplink.Ask[keyring.LogState](ctx, s, keyring.MsgLogSync, keyring.LogSync{Scope: l.scope, Listed: own.Listed, Mark: own.Mark})
	if err != nil {
		return err
	}
	hashes := theirs.Hashes
	theirs.Hashes = nil
	l.broker.Store(&theirs)
	switch {
	case theirs.Generation > own.Generation:
		return cmp.Or(l.update(func(book *ledger) error { book.restart(theirs.Generation); return nil }), errMore)
	case theirs.Generation < own.Generation || theirs.Diverged:
		l.holdings.Logger.Warn("the broker has lost changes, which are sent again", "log", l.name)
		return cmp.Or(l.update(func(book *ledger) error { book.doubt(theirs.Generation); return nil }), errMore)
	}
	var pulled error
	if theirs.Unreadable == nil {
		pulled = l.pull(ctx, s, &theirs, hashes)
	}
	if errors.Is(pulled, errMore) && own.Unsent == 0 {
		return errMore // the rest of the list may spare sending what the broker has
	}
	switch pushed := l.push(ctx, s, own, theirs.Readers); {
	case errors.Is(pulled, errMore) || errors.Is(pushed, errMore):
		return errMore
	case cmp.Or(pushed, pulled) != nil:
		return fmt.Errorf("the log %s: %w", l.name, cmp.Or(pushed, pulled))
	}
	return nil
}

func (l *log) pull(ctx context.Context, s *uplink.Session, theirs *keyring.LogState, hashes []keyring.Hash) error {
	var lacking []keyring.Hash
	var wanted []keyring.KeyID
	var waiting int
	err := l.view(func(book *ledger) error {
		lacking, waiting = slices.DeleteFunc(slices.Clone(hashes), book.holds), book.Waiting
		for ids := book.keyIDs(wantFolder, ""); len(ids) > 0; ids = book.keyIDs(wantFolder, ids[len(ids)-1].String()) {
			wanted = append(wanted, ids...)
		}
		return nil
	})
	if err == nil {
		err = l.fetchKeys(ctx, s, wanted)
	}
	if err != nil {
		return err
	}
	if waiting >= maxWaitingFetched && len(lacking) > 0 {
		return protocol.Errorf(protocol.TooLarge, "the limit of %d changes that wait for keys or other changes is reached", maxWaitingFetched).
			WithHint("bring a machine online that has the keys; on the broker, see: qmesh admin log list")
	}
	arrivals, err := l.fetch(ctx, s, theirs.ReceiptKey, lacking)
	if err != nil {
		return err
	}
	if len(arrivals) < len(lacking) {
		hashes = hashes[:slices.Index(hashes, lacking[len(arrivals)])]
	}
	more := false
	err = l.update(func(book *ledger) error {
		for _, a := range arrivals {
			book.add(a)
		}
		for _, hash := range hashes {
			if at := book.place(hash); at.Receipt != nil { // else its push was answered in vain, and another brings the receipt
				book.Delete(book.key(resendFolder, numberName(at.Number)))
			}
		}
		book.Listed, book.Mark = book.Listed+uint64(len(hashes)), theirs.Head
		more = len(hashes) > 0 && book.Listed < theirs.Head.Count
		return nil
	})
	if err == nil && more {
		return errMore
	}
	return err
}

// fetch returns the first few of the changes, once it has stored their keys as far as those are wrapped.
func (l *log) fetch(ctx context.Context, s *uplink.Session, receiptKey []byte, hashes []keyring.Hash) ([]arrival, error) {
	if len(hashes) == 0 {
		return nil, nil
	}
	changes, err := uplink.Ask[[]keyring.Signed](ctx, s, keyring.MsgLogFetch, keyring.LogFetch{Scope: l.scope, Hashes: hashes})
	if err != nil {
		return nil, err
	}
	arrivals, err := l.holdings.verify(ctx, s, l.scope, receiptKey, changes...)
	if err != nil {
		return nil, err
	}
	asked := func(a arrival, hash keyring.Hash) bool { return a.hash == hash }
	if len(arrivals) == 0 || !slices.EqualFunc(arrivals, hashes[:min(len(arrivals), len(hashes))], asked) {
		return nil, protocol.Errorf(protocol.InvalidRequest, "the broker sent other changes than those asked for")
	}
	var wanted []keyring.KeyID
	err = l.view(func(book *ledger) error {
		for _, a := range arrivals {
			if id := a.item.KeyID; !slices.Contains(wanted, id) && !book.Has(book.key(keyFolder, id.String())) {
				wanted = append(wanted, id)
			}
		}
		return nil
	})
	return arrivals, cmp.Or(err, l.fetchKeys(ctx, s, wanted))
}

func (l *log) fetchKeys(ctx context.Context, s *uplink.Session, wanted []keyring.KeyID) error {
	for ids := range slices.Chunk(wanted, keyring.MaxBatch) {
		wraps, err := uplink.Ask[[]keyring.OwnWrap](ctx, s, keyring.MsgKeys, keyring.KeyQuery{Scope: l.scope, IDs: ids})
		if err != nil {
			return err
		}
		self, keys := l.holdings.self, make(map[keyring.KeyID]keyring.DataKey)
		var broken []keyring.KeyID
		for _, own := range wraps {
			if key, err := self.Private.Unwrap(l.scope, own.KeyID, self.ID, own.Wrap); err == nil {
				keys[own.KeyID] = key
			} else {
				broken = append(broken, own.KeyID)
			}
		}
		err = l.update(func(book *ledger) error {
			for id, key := range keys {
				book.addKey(id, key)
			}
			return nil
		})
		if err == nil && broken != nil {
			_, err = uplink.Ask[[]keyring.OwnWrap](ctx, s, keyring.MsgKeys, keyring.KeyQuery{Scope: l.scope, Broken: broken})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
