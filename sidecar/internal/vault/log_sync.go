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
	theirs, err := l.list(ctx, s, own.Listed, own.Mark)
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
	var pulled error
	if theirs.Unreadable == nil {
		pulled = l.pull(ctx, s, own.Listed, theirs)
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

// list asks how the broker's copy stands, and for the hashes that follow those listed so far.
func (l *log) list(ctx context.Context, s *uplink.Session, listed uint64, mark keyring.Position) (keyring.LogState, error) {
	theirs, err := uplink.Ask[keyring.LogState](ctx, s, keyring.MsgLogSync, keyring.LogSync{Scope: l.scope, Listed: listed, Mark: mark})
	if err == nil {
		known := theirs
		known.Hashes = nil
		l.broker.Store(&known)
	}
	return theirs, err
}
