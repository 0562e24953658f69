package vault

import (
	"slices"
	"strings"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// Changes that wait have no limit but the log's quota, since any other would let one author stop a reader. What is
// bounded is the work on them in one go.
const (
	// maxReleased bounds the waiting changes that one transaction looks at, and so its memory.
	maxReleased = 4096
	// maxNamed bounds the authors that a listing names.
	maxNamed = 16
)

// release admits what waited for a change or a key that has come. It leaves to resume what is too much.
func (l *ledger) release(name string) {
	for come := []string{name}; len(come) > 0 && l.Waiting > 0; come = come[1:] {
		folder, room := l.key(waitFolder, come[0]+"/"), maxReleased-l.released
		slots := l.Keys(folder, "", room+1)
		if len(slots) > room {
			l.mark(dueFolder, come[0])
			slots = slots[:room]
		}
		l.released += len(slots)
		for _, slot := range slots {
			a := l.load(slot)
			l.Delete(folder + slot)
			l.Delete(l.key(authorFolder, keylessName(a.item)))
			if l.admit(slot, a) {
				come = append(come, a.hash.String())
			}
		}
	}
}

// resume goes on where release has stopped, and reports whether there is yet more.
func (l *ledger) resume() (more bool) {
	for _, name := range l.Keys(l.key(dueFolder, ""), "", keyring.MaxBatch) {
		if l.released < maxReleased {
			l.Delete(l.key(dueFolder, name))
			l.release(name)
		}
	}
	return !l.empty(dueFolder)
}

func keylessName(item keyring.Item) string { return item.Author + "/" + item.KeyID.String() }

// noteAuthors fills in the authors of the wanted keys, in a file from a release that did not keep them.
func (l *ledger) noteAuthors() {
	if !l.empty(authorFolder) {
		return
	}
	l.Each(l.key(wantFolder, ""), func(id string) {
		for _, slot := range l.Keys(l.key(waitFolder, id+"/"), "", 1) {
			l.mark(authorFolder, keylessName(l.load(slot).item))
		}
	})
}

// missingKeys names the authors whose keys this machine lacks, or is nil. Its cost does not depend on how many keys.
func (l *ledger) missingKeys() *localapi.MissingKeys {
	var names []string
	for after := ""; len(names) < maxNamed; {
		next := l.Keys(l.key(authorFolder, ""), after, 1)
		if next == nil {
			break
		}
		author, _, _ := strings.Cut(next[0], "/")
		names, after = append(names, state.Read[keyring.Member](l.Tx, memberPrefix+author).Name), author+"/\xff"
	}
	if names == nil {
		return nil
	}
	slices.Sort(names)
	return &localapi.MissingKeys{Authors: slices.Compact(names)}
}
