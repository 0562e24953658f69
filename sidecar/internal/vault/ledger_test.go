package vault

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const sales = keyring.Logs + "sales"

// withLedger hands out an empty log in a real file.
func withLedger(t *testing.T, use func(*ledger)) {
	t.Helper()
	file, err := state.Open(filepath.Join(t.TempDir(), "sidecar.db"))
	if err != nil {
		t.Fatal(err)
	}
	err = file.Update(func(tx *state.Tx) error { use(openLedger(tx, sales.Name())); return nil })
	if err = errors.Join(err, file.Close()); err != nil {
		t.Fatal(err)
	}
}

// history is a log in which any change may build on any before it. One document's ID is the start of another's.
type history struct {
	keys    []keyring.DataKey
	changes []arrival
	docs    map[keyring.Hash]string
}

func newHistory(random *rand.Rand) *history {
	h := &history{keys: []keyring.DataKey{keyring.NewDataKey(), keyring.NewDataKey()}, docs: make(map[keyring.Hash]string)}
	author := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	for range 40 {
		item := keyring.Item{Scope: sales, Author: "till"}
		for _, i := range random.Perm(len(h.changes))[:min(len(h.changes), random.IntN(3))] {
			item.Deps = append(item.Deps, h.changes[i].hash)
		}
		doc := []string{"day", "day 2", "night"}[random.IntN(3)]
		signed := item.Seal(keyring.Content{Doc: doc, Kind: "change"}, h.keys[random.IntN(2)], author)
		item, _ = signed.Item()
		signed.Receipt = &keyring.Receipt{}
		h.changes, h.docs[signed.Hash()] = append(h.changes, arrival{signed, item, signed.Hash()}), doc
	}
	return h
}

// deliver brings each change twice, and the keys, in any order.
func (h *history) deliver(random *rand.Rand, book *ledger) {
	for _, i := range random.Perm(2*len(h.changes) + len(h.keys)) {
		if i < len(h.keys) {
			book.addKey(h.keys[i].ID(sales), h.keys[i])
		} else {
			book.add(h.changes[i%len(h.changes)])
		}
	}
}

func (h *history) heads(doc string) (heads []string) {
	for _, a := range h.changes {
		builds := func(later arrival) bool { return h.docs[later.hash] == doc && slices.Contains(later.item.Deps, a.hash) }
		if h.docs[a.hash] == doc && !slices.ContainsFunc(h.changes, builds) {
			heads = append(heads, a.hash.String())
		}
	}
	return slices.Sorted(slices.Values(heads))
}

func (h *history) check(book *ledger) error {
	var read []string
	byDoc := make(map[string][]string)
	for _, change := range book.page(0, "", maxPage).Changes {
		if slices.Contains(read, change.Hash) || slices.ContainsFunc(change.Deps, func(dep string) bool { return !slices.Contains(read, dep) }) {
			return fmt.Errorf("%s is read twice, or before one that it builds on", change.Hash)
		}
		read, byDoc[change.Doc] = append(read, change.Hash), append(byDoc[change.Doc], change.Hash)
	}
	if len(read) != len(h.changes) || book.Changes != len(read) || book.Waiting != 0 {
		return fmt.Errorf("%d of %d are read, %d counted and %d waiting", len(read), len(h.changes), book.Changes, book.Waiting)
	}
	for doc, want := range byDoc {
		var got []string
		for _, change := range book.page(0, doc, maxPage).Changes {
			got = append(got, change.Hash)
		}
		if heads := hashTexts(book.heads(doc, math.MaxInt)); !slices.Equal(got, want) || !slices.Equal(heads, h.heads(doc)) {
			return fmt.Errorf("%s has the changes %v and the heads %v, and not %v and %v", doc, got, heads, want, h.heads(doc))
		}
	}
	return nil
}

func TestChangesAndKeysMayComeInAnyOrder(t *testing.T) {
	t.Parallel()
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		h := newHistory(random)
		withLedger(t, func(book *ledger) {
			h.deliver(random, book)
			if err := h.check(book); err != nil {
				t.Errorf("seed %d: %v", seed, err)
			}
		})
	}
}

func TestARemovedLogLeavesNoRecord(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 0))
	h := newHistory(random)
	withLedger(t, func(book *ledger) {
		h.deliver(random, book)
		book.add(newHistory(random).changes[0]) // it waits for its key
		book.doubt(0)
		book.restart(1)
		if left := book.Keys(logPrefix, "", math.MaxInt); left != nil || book.Changes != 0 || book.Waiting != 0 {
			t.Errorf("%d changes, %d waiting, and the records %q", book.Changes, book.Waiting, left)
		}
	})
}

func TestTheChangesThatOutliveARemovalHaveTheirHeads(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 0))
	h := newHistory(random)
	own := h.changes[:20]
	for i := range own {
		own[i].Receipt = nil // as if the answer to their push was lost
	}
	withLedger(t, func(book *ledger) {
		h.deliver(random, book)
		book.restart(1)
		h.changes = own
		if err := h.check(book); err != nil {
			t.Error(err)
		}
	})
}

func TestAPushGoesFirstWhenItWouldBringOwnChanges(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 0))
	h, l := newHistory(random), &log{syncer: &syncer{holdings: new(holdings)}}
	withLedger(t, func(book *ledger) {
		expect := func(when string, want bool) {
			if l.mustSend(book) != want {
				t.Errorf("%s: mustSend is not %t", when, want)
			}
		}
		own := h.changes[len(h.changes)-1]
		h.changes, own.Receipt = h.changes[:len(h.changes)-1], nil
		h.deliver(random, book)
		expect("with nothing unsent", false)
		book.add(own)
		expect("after an append", true)
		book.Mark = keyring.Position{}.After(h.changes[0].hash)
		if push := l.nextBatch(book); push.Mark != book.Mark || len(push.Changes) != 1 {
			t.Errorf("the push has the mark %v and %d changes", push.Mark, len(push.Changes))
		}
		l.refused = true
		expect("after a refusal", false)
		l.refused = false
		book.doubt(0)
		expect("while the list may spare sending others", false)
	})
}
