package vault

import (
	"context"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// script has one change to a batch, so that a test can say what happens between the second and the third.
type script struct {
	changes []arrival
	lists   func(*keyring.LogState) error // alters the third list
	takes   func(*batch) error            // alters the second batch
}

func (s script) list(_ context.Context, listed uint64, _ keyring.Position) (theirs keyring.LogState, err error) {
	theirs = keyring.LogState{Head: keyring.Position{Count: uint64(len(s.changes))}, Hashes: []keyring.Hash{s.changes[listed].hash}}
	if listed == 2 && s.lists != nil {
		err = s.lists(&theirs)
	}
	return theirs, err
}

func (s script) take(_ context.Context, theirs keyring.LogState) (next batch, err error) {
	for i, a := range s.changes {
		if a.hash == theirs.Hashes[0] {
			next = batch{hashes: theirs.Hashes, arrivals: []arrival{a}, head: theirs.Head}
			if i == 1 && s.takes != nil {
				err = s.takes(&next)
			}
		}
	}
	return next, err
}

func TestAPullStoresWhatItHasWhereverItEnds(t *testing.T) {
	t.Parallel()
	const all = 5
	changes, broken := newHistory(rand.New(rand.NewPCG(1, 0))).changes[:all], errors.New("the link broke")
	for name, c := range map[string]struct {
		script
		waiting int // at the start; all the changes join those, for want of their key
		stored  uint64
		ends    error
	}{
		"at the end":         {stored: all},
		"a removal":          {script: script{lists: func(s *keyring.LogState) error { s.Generation++; return nil }}, stored: 2, ends: errMore},
		"another history":    {script: script{lists: func(s *keyring.LogState) error { s.Diverged = true; return nil }}, stored: 2, ends: errMore},
		"a lost right":       {script: script{lists: func(s *keyring.LogState) error { s.Unreadable = new(protocol.Error); return nil }}, stored: 2, ends: errMore},
		"a list fails":       {script: script{lists: func(*keyring.LogState) error { return broken }}, stored: 2, ends: broken},
		"a fetch fails":      {script: script{takes: func(*batch) error { return broken }}, stored: 1, ends: broken},
		"its turn is over":   {script: script{takes: func(*batch) error { time.Sleep(2 * pullTurn); return nil }}, stored: 2, ends: errMore},
		"it has one to send": {script: script{takes: func(b *batch) error { b.mustSend = true; return nil }}, stored: 2, ends: errMore},
		"very many wait":     {waiting: 1 << 20, stored: all},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				l := storedLog(t, meta{Copy: "1", Waiting: c.waiting})
				c.changes = changes
				first, _ := c.list(t.Context(), 0, keyring.Position{})
				if err := l.pull(t.Context(), c, 0, first); !errors.Is(err, c.ends) {
					t.Errorf("it ends with %v, and not %v", err, c.ends)
				}
				own, err := state.Get[meta](l.holdings.State, metaPrefix+l.name)
				if err != nil || own.Listed != c.stored || own.LastSlot != c.stored || own.Behind != all-c.stored {
					t.Errorf("%d are listed, %d stored and %d to go; error %v", own.Listed, own.LastSlot, own.Behind, err)
				}
			})
		})
	}
}

// storedLog has a real file, and no link.
func storedLog(t *testing.T, own meta) *log {
	t.Helper()
	file, err := state.Open(filepath.Join(t.TempDir(), "sidecar.db"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	if err := state.Put(file, metaPrefix+sales.Name(), own); err != nil {
		t.Fatal(err)
	}
	l := &log{name: sales.Name(), scope: sales}
	l.syncer = (&holdings{Vault: New(Config{State: file}), ctx: t.Context()}).keep(l.sync)
	return l
}
