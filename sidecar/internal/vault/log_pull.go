package vault

import (
	"cmp"
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// pullTurn is how long a round starts on further batches. Then this machine's own changes, and other logs, have a turn.
const pullTurn = time.Second

// batch is a stretch of the broker's list, with those of its changes that this machine lacked.
type batch struct {
	hashes   []keyring.Hash
	arrivals []arrival
	head     keyring.Position
}

// pull writes each batch while it fetches and verifies the next, so that the disk, the link and the signatures do not
// wait for each other. The batches are written in order, and none after a fault.
func (l *log) pull(ctx context.Context, s *uplink.Session, listed uint64, theirs keyring.LogState) error {
	var writing errgroup.Group
	for generation, end := theirs.Generation, time.Now().Add(pullTurn); ; {
		next, err := l.take(ctx, s, theirs)
		if err = cmp.Or(writing.Wait(), err); err != nil {
			return err
		}
		listed += uint64(len(next.hashes))
		switch {
		case len(next.hashes) == 0 || listed >= next.head.Count:
			return l.store(next)
		case time.Now().After(end):
			return cmp.Or(l.store(next), errMore)
		}
		writing.Go(func() error { return l.store(next) })
		theirs, err = l.list(ctx, s, listed, next.head)
		if err != nil || theirs.Generation != generation || theirs.Diverged || theirs.Unreadable != nil {
			return cmp.Or(writing.Wait(), err, errMore) // the next round is told the same, and deals with it
		}
	}
}

// take fetches the first few of the listed changes, and the keys that earlier ones wait for.
func (l *log) take(ctx context.Context, s *uplink.Session, theirs keyring.LogState) (batch, error) {
	var lacking []keyring.Hash
	var wanted []keyring.KeyID
	var crowded error
	err := l.view(func(book *ledger) error {
		lacking = slices.DeleteFunc(slices.Clone(theirs.Hashes), book.holds)
		crowded = book.checkWaiting(len(lacking))
		for ids := book.keyIDs(wantFolder, ""); len(ids) > 0; ids = book.keyIDs(wantFolder, ids[len(ids)-1].String()) {
			wanted = append(wanted, ids...)
		}
		return nil
	})
	if err == nil {
		err = cmp.Or(l.fetchKeys(ctx, s, wanted), crowded)
	}
	if err != nil {
		return batch{}, err
	}
	next := batch{hashes: theirs.Hashes, head: theirs.Head}
	if next.arrivals, err = l.fetch(ctx, s, theirs.ReceiptKey, lacking); err != nil {
		return batch{}, err
	}
	if len(next.arrivals) < len(lacking) {
		next.hashes = next.hashes[:slices.Index(next.hashes, lacking[len(next.arrivals)])]
	}
	return next, nil
}

func (l *ledger) checkWaiting(coming int) error {
	if l.Waiting >= maxWaitingFetched && coming > 0 {
		return protocol.Errorf(protocol.TooLarge, "the limit of %d changes that wait for keys or other changes is reached", maxWaitingFetched).
			WithHint("bring a machine online that has the keys; on the broker, see: qmesh admin log list")
	}
	return nil
}

func (l *log) store(b batch) error {
	return l.update(func(book *ledger) error {
		if err := book.checkWaiting(len(b.arrivals)); err != nil { // the batch before may have reached it
			return err
		}
		book.confirm(b.hashes)
		for _, a := range b.arrivals {
			book.add(a)
		}
		book.Listed, book.Mark = book.Listed+uint64(len(b.hashes)), b.head
		return nil
	})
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
