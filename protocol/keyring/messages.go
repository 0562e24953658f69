package keyring

import (
	"crypto/sha256"

	"github.com/qmesh/qmesh/protocol"
)

// The system messages for logs and secrets, each with its payload and reply. They exist under ALPNQmesh alone.
const (
	MsgCards      = "cards"       // machine IDs, []Card
	MsgKeys       = "keys"        // KeyQuery, []OwnWrap
	MsgWraps      = "wraps"       // Wraps, WrapsDue
	MsgLogSync    = "log-sync"    // LogSync, LogState
	MsgLogFetch   = "log-fetch"   // LogFetch, []Signed for the first few
	MsgLogPush    = "log-push"    // LogPush, LogPushed
	MsgSecretList = "secret-list" // nothing, []Assignment
	MsgSecretGet  = "secret-get"  // Scope, Secret
	MsgSecretPut  = "secret-put"  // SecretPut, SecretAccepted
	MsgNews       = "news"        // News, from the broker
)

// The bounds of one message.
const (
	// MaxBatch counts hashes, keys, wraps or cards.
	MaxBatch = 512
	// MaxPush counts changes, and with MaxBatchSize keeps a push within one transaction of etcd.
	MaxPush      = 60
	MaxBatchSize = maxItemSize
)

// News says that a scope has changed, once for each time that it was asked about. With a KeyID, it asks for wraps.
type News struct {
	Scope Scope  `cbor:"1,keyasint"`
	KeyID *KeyID `cbor:"2,keyasint,omitempty"`
}

// KeyQuery asks for the keys that are wrapped for this machine. The wraps of the Broken ones are to be made again.
type KeyQuery struct {
	Scope  Scope   `cbor:"1,keyasint"`
	IDs    []KeyID `cbor:"2,keyasint,omitempty"`
	Broken []KeyID `cbor:"3,keyasint,omitempty"`
}

// OwnWrap is a key that is wrapped for the asking machine.
type OwnWrap struct {
	KeyID KeyID  `cbor:"1,keyasint"`
	Wrap  []byte `cbor:"2,keyasint"`
}

// Wraps brings wraps of one key, by recipient. A wrap for the sender itself makes the key known.
type Wraps struct {
	Scope Scope             `cbor:"1,keyasint"`
	KeyID KeyID             `cbor:"2,keyasint"`
	Wraps map[string][]byte `cbor:"3,keyasint,omitempty"`
}

// WrapsDue names readers that still lack the key, and gives the sender its own wrap to work from.
type WrapsDue struct {
	Own     []byte `cbor:"1,keyasint"`
	Readers []Card `cbor:"2,keyasint,omitempty"`
	// Exposed says that a machine which may no longer read has the key, so nothing more should be written under it.
	Exposed bool `cbor:"3,keyasint,omitempty"`
}

// Position is a place in the order in which a broker accepted a log's changes. Its chain covers all up to there, so a
// broker that has lost some cannot match it.
type Position struct {
	Count uint64 `cbor:"1,keyasint,omitempty"`
	Chain Hash   `cbor:"2,keyasint,omitzero"`
}

// After returns the position behind one more change.
func (p Position) After(change Hash) Position {
	return Position{Count: p.Count + 1, Chain: sha256.Sum256(statement("chain", p.Chain[:], change[:]))}
}

// LogSync asks for the hashes behind the first Listed changes. Mark is the furthest position that the machine has seen.
type LogSync struct {
	Scope  Scope    `cbor:"1,keyasint"`
	Listed uint64   `cbor:"2,keyasint,omitempty"`
	Mark   Position `cbor:"3,keyasint,omitzero"`
	// Confirms says that the machine asks again once it has stored what it is told of, so that Listed is how far it has got.
	Confirms bool `cbor:"4,keyasint,omitempty"`
}

// LogState is a log as the broker has it.
type LogState struct {
	Generation uint64   `cbor:"1,keyasint,omitempty"`
	Head       Position `cbor:"2,keyasint,omitzero"`
	// Diverged says that the mark is not in the broker's history, as after a restore.
	Diverged bool   `cbor:"3,keyasint,omitempty"`
	Hashes   []Hash `cbor:"4,keyasint,omitempty"`
	// Unreadable says why the machine gets no hashes.
	Unreadable *protocol.Error `cbor:"5,keyasint,omitempty"`
	// Readers changes whenever the set of readers does. It is 0 for a machine that may neither read nor write.
	Readers    uint64 `cbor:"6,keyasint,omitempty"`
	Room       int64  `cbor:"7,keyasint"` // the bytes that the quotas leave
	ReceiptKey []byte `cbor:"8,keyasint"`
	// Rewraps changes whenever the log's keys or wraps do. At 0 it says nothing.
	Rewraps uint64 `cbor:"9,keyasint,omitempty"`
}

// LogFetch asks for changes.
type LogFetch struct {
	Scope  Scope  `cbor:"1,keyasint"`
	Hashes []Hash `cbor:"2,keyasint"`
}

// LogPush brings changes, each after those that it builds on: the sender's own, or any that has a receipt. The cards
// are those of other authors, which a restored broker may lack.
type LogPush struct {
	Scope      Scope    `cbor:"1,keyasint"`
	Generation uint64   `cbor:"2,keyasint,omitempty"`
	Changes    []Signed `cbor:"3,keyasint"`
	Cards      []Card   `cbor:"4,keyasint,omitempty"`
	// Mark is as in LogSync. A broker that has lost it refuses the push, whose answer would replace it and hide the loss.
	Mark Position `cbor:"5,keyasint,omitzero"`
}

// LogPushed has the receipts of the first few changes, and says why it has none for the next.
type LogPushed struct {
	Receipts []Receipt       `cbor:"1,keyasint,omitempty"`
	Head     Position        `cbor:"2,keyasint,omitzero"`
	Missing  []Hash          `cbor:"3,keyasint,omitempty"`
	Refusal  *protocol.Error `cbor:"4,keyasint,omitempty"`
}

// Assignment is a secret that is, or was, for the asking machine.
type Assignment struct {
	Scope   Scope  `cbor:"1,keyasint"`
	Version uint64 `cbor:"2,keyasint"`
	Ready   bool   `cbor:"3,keyasint,omitempty"` // its key is wrapped for the machine
	Ended   bool   `cbor:"4,keyasint,omitempty"`
}

// Secret is a secret's current version, with its key for the asking machine.
type Secret struct {
	Signed     Signed `cbor:"1,keyasint"`
	Wrap       []byte `cbor:"2,keyasint"`
	ReceiptKey []byte `cbor:"3,keyasint"`
}

// SecretPut brings a version, with its key wrapped for the sender and perhaps for Escrow. Without one, it only asks
// for the terms. One that has a receipt mends a restored broker, and comes with its author's card.
type SecretPut struct {
	Scope  Scope             `cbor:"1,keyasint"`
	Signed *Signed           `cbor:"2,keyasint,omitempty"`
	Wraps  map[string][]byte `cbor:"3,keyasint,omitempty"`
	Cards  []Card            `cbor:"4,keyasint,omitempty"`
}

// SecretAccepted has a receipt if the version was taken, and the terms for another try if not.
type SecretAccepted struct {
	Receipt   *Receipt `cbor:"1,keyasint,omitempty"`
	Version   uint64   `cbor:"2,keyasint"` // the current one
	EscrowKey []byte   `cbor:"3,keyasint"`
}
