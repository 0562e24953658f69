package vault

import (
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// doubt takes nothing for granted about a broker that was restored: it lists the log afresh, and what that does not
// name is sent again. The broker no longer knows who has the keys either, so the next change takes a new one.
func (l *ledger) doubt(generation uint64) {
	l.Generation, l.Listed, l.Mark, l.KeyUses = generation, 0, keyring.Position{}, 0
	l.Each(l.key(orderFolder, ""), func(number string) {
		if !l.Has(l.key(outboxFolder, number)) {
			l.mark(resendFolder, number)
		}
	})
	l.Each(l.key(keyFolder, ""), func(name string) {
		key := state.Read[keyring.DataKey](l.Tx, l.key(keyFolder, name))
		state.Write(l.Tx, l.key(shareFolder, name), key.ID(keyring.Logs+keyring.Scope(l.name)))
	})
}

// restart follows an admin's removal of the log. Only the changes that the broker never accepted stay, with their keys.
func (l *ledger) restart(generation uint64) {
	l.Generation, l.Listed, l.Mark, l.KeyUses = generation, 0, keyring.Position{}, 0
	for _, folder := range []string{waitFolder, wantFolder, shareFolder, resendFolder} {
		l.DeleteAll(l.key(folder, ""))
	}
	var waiting []keyring.Hash
	l.Each(l.key(placeFolder, ""), func(name string) {
		hash, _ := keyring.ParseHash(name) // it was written from one
		at := l.place(hash)
		if at.Receipt != nil {
			l.drop(hash, at)
			return
		}
		id := l.load(hash).item.KeyID
		state.Write(l.Tx, l.key(shareFolder, id.String()), id)
		if at.Number == 0 {
			waiting = append(waiting, hash)
		}
	})
	l.Each(l.key(keyFolder, ""), func(name string) {
		if !l.Has(l.key(shareFolder, name)) {
			l.Delete(l.key(keyFolder, name))
		}
	})
	for _, hash := range waiting {
		if l.admit(l.load(hash)) {
			l.release(hash.String())
		}
	}
}

func (l *ledger) drop(hash keyring.Hash, at place) {
	l.Delete(l.key(placeFolder, hash.String()))
	l.Delete(l.key(changeFolder, hash.String()))
	if at.Number == 0 {
		l.Waiting--
		return
	}
	l.Changes--
	l.Delete(l.key(orderFolder, numberName(at.Number)))
	l.Delete(l.key(docFolder, docName(at.Doc, numberName(at.Number))))
	l.Delete(l.key(headFolder, docName(at.Doc, hash.String())))
}
