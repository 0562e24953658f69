package vault

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/protocol/keyring"
)

// pullTurn is how long a round starts on further batches. Then other logs have a turn.
const pullTurn = time.Second

// batch is a stretch of the broker's list, with those of its changes that this machine lacked.
type batch struct {
	hashes   []keyring.Hash
	arrivals []arrival
	head     keyring.Position
	mustSend bool // this machine has changes of its own to send, which wait for no further batch
}

// source is where batches come from.
type source interface {
	list(ctx context.Context, listed uint64, mark keyring.Position) (keyring.LogState, error)
	take(ctx context.Context, theirs keyring.LogState) (batch, error)
}

// pull writes each batch while it fetches and verifies the next, so that the disk, the link and the signatures do not
// wait for each other. The batches are written in order, and none after a fault.
func (l *log) pull(ctx context.Context, broker source, listed uint64, first keyring.LogState) error {
	var writing errgroup.Group
	for theirs, end := first, time.Now().Add(pullTurn); ; {
		next, err := broker.take(ctx, theirs)
		if err = cmp.Or(writing.Wait(), err); err != nil {
			return err
		}
		listed += uint64(len(next.hashes))
		switch {
		case len(next.hashes) == 0 || listed >= next.head.Count:
			return l.store(next)
		case next.mustSend || time.Now().After(end):
			return cmp.Or(l.store(next), errMore)
		}
		writing.Go(func() error { return l.store(next) })
		theirs, err = broker.list(ctx, listed, next.head)
		if err != nil || parted(first, theirs) || theirs.Unreadable != nil {
			return cmp.Or(writing.Wait(), err, errMore)
		}
	}
}

func (l *log) store(b batch) error {
	return l.update(func(book *ledger) error {
		book.confirm(b.hashes)
		for _, a := range b.arrivals {
			book.add(a)
		}
		book.Listed, book.Mark = book.Listed+uint64(len(b.hashes)), b.head
		book.Behind = b.head.Count - min(book.Listed, b.head.Count)
		return nil
	})
}
