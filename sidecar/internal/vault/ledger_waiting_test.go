package vault

import (
	"crypto/ed25519"
	"slices"
	"testing"

	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// keylessChain adds changes that build on each other, by an author whose key the ledger lacks.
func keylessChain(book *ledger, author string, count int) keyring.DataKey {
	key, signer := keyring.NewDataKey(), ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	state.Write(book.Tx, memberPrefix+author, keyring.Member{ID: author, Name: author})
	var deps []keyring.Hash
	for range count {
		signed := keyring.Item{Scope: sales, Author: author, Deps: deps}.Seal(keyring.Content{Doc: author, Kind: "change"}, key, signer)
		item, _ := signed.Item()
		signed.Receipt, deps = &keyring.Receipt{}, []keyring.Hash{signed.Hash()}
		book.add(arrival{signed, item, signed.Hash()})
	}
	return key
}

func TestALateKeyAdmitsItsChangesInBoundedSteps(t *testing.T) {
	t.Parallel()
	const count, step = 50, 7
	withLedger(t, func(book *ledger) {
		key := keylessChain(book, "till", count)
		book.released = maxReleased - step
		book.addKey(key.ID(sales), key)
		for more, before := true, 0; more; before = book.Changes {
			book.released = maxReleased - step // as in a new transaction with little room
			if more = book.resume(); book.Changes > before+2*step {
				t.Errorf("one step went from %d changes to %d", before, book.Changes)
			}
		}
		if book.Changes != count || book.Waiting != 0 || book.missingKeys() != nil {
			t.Errorf("%d changes, %d waiting, and keys missing from %v", book.Changes, book.Waiting, book.missingKeys())
		}
	})
}

func TestTheAuthorsOfMissingKeysAreNamedAlsoInAnOlderFile(t *testing.T) {
	t.Parallel()
	withLedger(t, func(book *ledger) {
		for _, author := range []string{"till", "till-2", "till", "kiosk"} {
			keylessChain(book, author, 2)
		}
		for range 2 {
			if got := book.missingKeys(); got == nil || !slices.Equal(got.Authors, []string{"kiosk", "till", "till-2"}) {
				t.Errorf("it names %v", got)
			}
			book.DeleteAll(book.key(authorFolder, ""))
			book.noteAuthors()
		}
	})
}
