package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// sync is one round: it takes changes from the broker, and sends a batch. Its cost depends on those, not on the log's length.
func (l *log) sync(ctx context.Context, s *uplink.Session) error {
	var own meta
	if err := l.view(func(book *ledger) error { own = book.meta; return nil }); err != nil {
		return err
	}
	broker := remote{l, s}
	theirs, err := broker.list(ctx, own.Listed, own.Mark)
	if err != nil {
		return err
	}
	switch {
	case theirs.Generation > own.Generation:
		return cmp.Or(l.update(func(book *ledger) error { book.restart(theirs.Generation); return nil }), errMore)
	case theirs.Generation < own.Generation || theirs.Diverged:
		l.holdings.Logger.Warn("the broker has lost changes, which are sent again", "log", l.name)
		return cmp.Or(l.update(func(book *ledger) error { book.doubt(theirs.Generation); return nil }), errMore)
	}
	var pulled, sought error
	if theirs.Unreadable == nil {
		if pulled = l.holdings.State.Fault(); pulled == nil { // else it would fetch the same batch again and again
			pulled = l.pull(ctx, broker, own.Listed, theirs)
		}
		if (pulled == nil || errors.Is(pulled, errMore)) && l.broker.Load().Unreadable == nil {
			sought = broker.seekKeys(ctx, theirs)
		}
	}
	latest := l.broker.Load()
	if parted(theirs, *latest) {
		return errMore // the next round is told the same, and deals with it
	}
	if errors.Is(pulled, errMore) && own.Unsent == 0 {
		return errMore // the rest of the list may spare sending what the broker has
	}
	pushed := l.push(ctx, s, own, latest.Readers)
	l.refused = pushed != nil && !errors.Is(pushed, errMore)
	pulled = cmp.Or(pulled, sought)
	switch {
	case errors.Is(pulled, errMore) || errors.Is(pushed, errMore):
		return errMore
	case cmp.Or(pushed, pulled) != nil:
		return fmt.Errorf("the log %s: %w", l.name, cmp.Or(pushed, pulled))
	case len(theirs.Hashes) > 0:
		return errMore // which tells the broker how far this machine has got
	}
	return nil
}

// parted reports whether the broker's copy was removed or set back between two answers.
func parted(before, now keyring.LogState) bool {
	return now.Generation != before.Generation || now.Diverged
}
