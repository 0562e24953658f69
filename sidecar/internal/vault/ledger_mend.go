package vault

import (
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// rewind forgets how the broker's copy stood, and which key this machine wrote with.
func (l *ledger) rewind(generation uint64) {
	l.Generation, l.Listed, l.Mark, l.Behind, l.KeyUses = generation, 0, keyring.Position{}, 0, 0
}

// doubt takes nothing for granted about a broker that was restored: it lists the log afresh, and what that does not
// name is sent again. The broker no longer knows who has the keys either, so the next change takes a new one.
func (l *ledger) doubt(generation uint64) {
	l.rewind(generation)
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

// confirm takes the changes that the broker has listed off those to be sent again.
func (l *ledger) confirm(listed []keyring.Hash) {
	if l.empty(resendFolder) {
		return
	}
	for _, hash := range listed {
		if at := l.place(hash); at.Receipt != nil { // else its push was answered in vain, and another brings the receipt
			l.Delete(l.key(resendFolder, numberName(at.Number)))
		}
	}
}

// restart follows an admin's removal of the log. Only the changes that the broker never accepted stay, with their keys.
func (l *ledger) restart(generation uint64) {
	l.rewind(generation)
	l.Erase()
	for _, folder := range []string{waitFolder, wantFolder, authorFolder, dueFolder, shareFolder, resendFolder, goneFolder} {
		l.DeleteAll(l.key(folder, ""))
	}
	var waiting []string
	l.Each(l.key(placeFolder, ""), func(slot string) {
		at := l.placeIn(slot)
		if at.Receipt != nil {
			l.drop(slot, at)
			return
		}
		id := l.load(slot).item.KeyID
		state.Write(l.Tx, l.key(shareFolder, id.String()), id)
		if at.Number == 0 {
			waiting = append(waiting, slot)
		}
	})
	l.findHeads()
	l.Each(l.key(keyFolder, ""), func(name string) {
		if !l.Has(l.key(shareFolder, name)) {
			l.Delete(l.key(keyFolder, name))
		}
	})
	for _, slot := range waiting {
		if a := l.load(slot); l.admit(slot, a) {
			l.release(a.hash.String())
		}
	}
}

// findHeads works them out afresh, since a dropped change may have built on one that stays, or the reverse.
func (l *ledger) findHeads() {
	l.Each(l.key(orderFolder, ""), func(number string) {
		slot := l.slotAt(number)
		at := l.placeIn(slot)
		for _, dep := range l.load(slot).item.Deps {
			l.succeed(at.Doc, dep)
		}
		l.mark(docFolder, headName(at.Doc, at.Hash.String()))
	})
}

func (l *ledger) drop(slot string, at place) {
	l.Delete(l.hashKey(at.Hash))
	l.Delete(l.key(placeFolder, slot))
	l.Delete(l.key(changeFolder, slot))
	if at.Number == 0 {
		l.Waiting--
		return
	}
	l.Changes--
	l.Delete(l.key(orderFolder, numberName(at.Number)))
	l.Delete(l.key(docFolder, docName(at.Doc, numberName(at.Number))))
	l.Delete(l.key(docFolder, headName(at.Doc, at.Hash.String())))
}
