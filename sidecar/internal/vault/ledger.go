package vault

import (
	"crypto/sha256"
	"fmt"

	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// The records of one log, under logPrefix + NAME + "/". A change takes the next SLOT when it is stored, and the next
// NUMBER when it is admitted. Records under those share their pages with the ones before, while in a long log each
// record under a hash or a document rewrites a page of its own. So a change touches only one such page of each kind.
const (
	changeFolder = "c/" // SLOT: a keyring.Signed without its receipt
	placeFolder  = "p/" // SLOT: a place
	hashFolder   = "i/" // HASH, in binary: its slot, as a number, to keep these records small
	orderFolder  = "s/" // NUMBER: a slot
	docFolder    = "d/" // DOC, 0, NUMBER; and next to the last of those, its heads: DOC, 1, HASH
	goneFolder   = "g/" // a digest of DOC and the HASH of a removed change that another builds on: back after a restore, it is no head
	outboxFolder = "o/" // NUMBER: this machine's own that have no receipt
	resendFolder = "r/" // NUMBER: what the broker may have lost; it goes first, so that no refusal holds it up
	waitFolder   = "w/" // the hash or key ID that it lacks, /, SLOT
	keyFolder    = "k/" // KEY-ID: a data key
	wantFolder   = "n/" // KEY-ID that changes wait for
	authorFolder = "u/" // AUTHOR, /, KEY-ID: whose changes those are
	dueFolder    = "e/" // a hash or key ID that has come, and that changes are still filed under
	shareFolder  = "a/" // KEY-ID that the broker is not known to have
)

// meta is the state of one log on this machine.
type meta struct {
	// Copy is random, so that a cursor from an earlier copy of the log cannot skip changes in this one.
	Copy     string `cbor:"1,keyasint"`
	Last     uint64 `cbor:"2,keyasint"` // the number of the change that was last admitted
	LastSlot uint64 `cbor:"13,keyasint"`

	Changes int `cbor:"3,keyasint"`
	Waiting int `cbor:"4,keyasint"`
	// Of this machine's own changes, those without a receipt.
	Unsent      int   `cbor:"5,keyasint"`
	UnsentBytes int64 `cbor:"6,keyasint"`

	// The broker's copy, as last seen.
	Generation uint64           `cbor:"7,keyasint"`
	Listed     uint64           `cbor:"8,keyasint"`
	Mark       keyring.Position `cbor:"9,keyasint"`
	Behind     uint64           `cbor:"14,keyasint"` // what it had beyond Listed, when a batch was last stored

	// The key that this machine writes with, if KeyUses is not 0, and the readers for which it was last found good.
	KeyID   keyring.KeyID `cbor:"10,keyasint"`
	KeyUses int           `cbor:"11,keyasint"`
	Readers uint64        `cbor:"12,keyasint"`
}

// place is where a change stands. Its Number is 0 while it waits for a key, or for changes that it builds on. Numbers
// rise in the order of admission, so each change follows those that it builds on.
type place struct {
	Number  uint64           `cbor:"1,keyasint,omitempty"`
	Doc     string           `cbor:"2,keyasint,omitempty"`
	Receipt *keyring.Receipt `cbor:"3,keyasint,omitempty"`
	Hash    keyring.Hash     `cbor:"4,keyasint"`
}

// ledger is one log within a transaction.
type ledger struct {
	*state.Tx
	meta
	name     string
	released int // the waiting changes that this transaction has looked at
}

func openLedger(tx *state.Tx, name string) *ledger {
	return &ledger{Tx: tx, meta: state.Read[meta](tx, metaPrefix+name), name: name}
}

func (l *ledger) key(folder, name string) string { return logPrefix + l.name + "/" + folder + name }

func (l *ledger) mark(folder, name string) { state.Write(l.Tx, l.key(folder, name), struct{}{}) }

func (l *ledger) empty(folder string) bool { return l.Keys(l.key(folder, ""), "", 1) == nil }

func numberName(number uint64) string { return fmt.Sprintf("%016x", number) }

// docName and headName cannot be confused, since a document's ID has no control character.
func docName(doc, number string) string { return doc + "\x00" + number }

func headName(doc, hash string) string { return doc + "\x01" + hash }

// goneName is short whatever the document's ID, since a writer can name many dependencies that never were.
func goneName(head string) string {
	sum := sha256.Sum256([]byte(head))
	return string(sum[:])
}

func (l *ledger) hashKey(hash keyring.Hash) string { return l.key(hashFolder, string(hash[:])) }

func (l *ledger) holds(hash keyring.Hash) bool { return l.Has(l.hashKey(hash)) }

// slotOf names no record for a change that is not held, since slots count from 1.
func (l *ledger) slotOf(hash keyring.Hash) string {
	return numberName(state.Read[uint64](l.Tx, l.hashKey(hash)))
}

func (l *ledger) slotAt(number string) string {
	return state.Read[string](l.Tx, l.key(orderFolder, number))
}

func (l *ledger) placeIn(slot string) place { return state.Read[place](l.Tx, l.key(placeFolder, slot)) }

func (l *ledger) place(hash keyring.Hash) place { return l.placeIn(l.slotOf(hash)) }

func (l *ledger) dataKey(id keyring.KeyID) keyring.DataKey {
	return state.Read[keyring.DataKey](l.Tx, l.key(keyFolder, id.String()))
}

func (l *ledger) load(slot string) arrival {
	at := l.placeIn(slot)
	a := arrival{Signed: state.Read[keyring.Signed](l.Tx, l.key(changeFolder, slot)), hash: at.Hash}
	a.item, _ = a.Item() // it decoded when it was stored, and a fault of the file is the transaction's
	a.Receipt = at.Receipt
	return a
}

func (l *ledger) heads(doc string, limit int) (heads []keyring.Hash) {
	for _, name := range l.Keys(l.key(docFolder, headName(doc, "")), "", limit) {
		hash, _ := keyring.ParseHash(name) // it was written from one
		heads = append(heads, hash)
	}
	return heads
}

// add stores a change, and admits it and all that waited for it as far as it can.
func (l *ledger) add(a arrival) {
	if l.holds(a.hash) {
		return
	}
	l.LastSlot, l.Waiting = l.LastSlot+1, l.Waiting+1
	slot := numberName(l.LastSlot)
	state.Write(l.Tx, l.hashKey(a.hash), l.LastSlot)
	state.Write(l.Tx, l.key(changeFolder, slot), keyring.Signed{Body: a.Body, Signature: a.Signature})
	if a.Receipt == nil {
		l.countUnsent(1, a.Signed)
	}
	if l.admit(slot, a) {
		l.release(a.hash.String())
	}
}

func (l *ledger) countUnsent(n int, change keyring.Signed) {
	bytes := int64(n * len(change.Body))
	l.Unsent, l.UnsentBytes = l.Unsent+n, l.UnsentBytes+bytes
	state.Write(l.Tx, backlogKey, state.Read[int64](l.Tx, backlogKey)+bytes)
}

// lack returns the name of the first thing that a change must wait for, or "".
func (l *ledger) lack(a arrival) string {
	if id := a.item.KeyID.String(); !l.Has(l.key(keyFolder, id)) {
		state.Write(l.Tx, l.key(wantFolder, id), a.item.KeyID)
		l.mark(authorFolder, keylessName(a.item))
		return id
	}
	generation := l.Generation
	if a.Receipt != nil {
		generation = a.Receipt.Generation
	}
	for _, dep := range a.item.Deps {
		removed := a.item.Generation < generation && !l.holds(dep)
		if !removed && l.place(dep).Number == 0 {
			return dep.String()
		}
	}
	return ""
}

func (l *ledger) admit(slot string, a arrival) bool {
	at := place{Hash: a.hash, Receipt: a.Receipt}
	lack := l.lack(a)
	if lack != "" {
		l.mark(waitFolder, lack+"/"+slot)
		state.Write(l.Tx, l.key(placeFolder, slot), at)
		return false
	}
	l.Last, l.Changes, l.Waiting = l.Last+1, l.Changes+1, l.Waiting-1
	at.Number, at.Doc = l.Last, l.content(a.item).Doc
	state.Write(l.Tx, l.key(placeFolder, slot), at)
	state.Write(l.Tx, l.key(orderFolder, numberName(at.Number)), slot)
	l.mark(docFolder, docName(at.Doc, numberName(at.Number)))
	for _, dep := range a.item.Deps {
		l.succeed(at.Doc, dep)
	}
	if head := headName(at.Doc, a.hash.String()); !l.Delete(l.key(goneFolder, goneName(head))) {
		l.mark(docFolder, head)
	}
	if a.Receipt == nil {
		l.mark(outboxFolder, numberName(at.Number))
	}
	return true
}

// succeed notes that a change of the document builds on dep.
func (l *ledger) succeed(doc string, dep keyring.Hash) {
	if head := headName(doc, dep.String()); !l.Delete(l.key(docFolder, head)) && !l.holds(dep) {
		l.mark(goneFolder, goneName(head))
	}
}

// content is empty for a change whose author signed nonsense. That is admitted all the same, since others may build on it.
func (l *ledger) content(item keyring.Item) keyring.Content {
	content, err := item.Open(l.dataKey(item.KeyID))
	if err != nil || checkContent(content) != nil {
		return keyring.Content{}
	}
	return content
}

func (l *ledger) addKey(id keyring.KeyID, key keyring.DataKey) {
	state.Write(l.Tx, l.key(keyFolder, id.String()), key)
	l.Delete(l.key(wantFolder, id.String()))
	l.release(id.String())
}

// keyIDs returns a batch of those in the folder of wanted or unshared ones.
func (l *ledger) keyIDs(folder, after string) (ids []keyring.KeyID) {
	for _, name := range l.Keys(l.key(folder, ""), after, keyring.MaxBatch) {
		ids = append(ids, state.Read[keyring.KeyID](l.Tx, l.key(folder, name)))
	}
	return ids
}
