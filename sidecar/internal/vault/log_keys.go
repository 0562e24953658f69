package vault

import (
	"context"

	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// keySearch is how far the asking for a log's missing keys has come. It belongs to the syncer's goroutine.
type keySearch struct {
	after string    // the last key that was asked for; empty between two passes
	began wrapState // as of the start of the latest pass
}

// wrapState stands for the wraps that a broker has of a log.
type wrapState struct {
	session             *uplink.Session
	generation, rewraps uint64
}

// seekKeys asks for one batch of the keys that changes wait for, and admits a batch of those that need wait no longer.
// So an author with a new key for every change makes no round longer. A pass starts only if there may be new wraps.
func (r remote) seekKeys(ctx context.Context, theirs keyring.LogState) error {
	search, now := r.search, wrapState{r.session, theirs.Generation, theirs.Rewraps}
	var wanted []keyring.KeyID
	if search.after != "" || search.began != now || now.rewraps == 0 {
		if search.after == "" {
			search.began = now
		}
		if err := r.view(func(book *ledger) error { wanted = book.keyIDs(wantFolder, search.after); return nil }); err != nil {
			return err
		}
	}
	if err := r.fetchKeys(ctx, wanted); err != nil {
		return err
	}
	more, err := r.admitDue()
	if err != nil {
		return err
	}
	if search.after = ""; len(wanted) == keyring.MaxBatch {
		search.after = wanted[len(wanted)-1].String()
	}
	if r.search = search; more || search.after != "" || search.began != now {
		return errMore
	}
	return nil
}

// admitDue stays out of the writers' queue unless there is something to do.
func (l *log) admitDue() (more bool, err error) {
	err = l.view(func(book *ledger) error {
		more = !book.empty(dueFolder) || book.empty(authorFolder) && !book.empty(wantFolder)
		return nil
	})
	if err != nil || !more {
		return false, err
	}
	err = l.update(func(book *ledger) error {
		book.noteAuthors()
		more = book.resume()
		return nil
	})
	return more, err
}
