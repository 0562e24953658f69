package keyring

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"

	"github.com/qmesh/qmesh/protocol"
)

// maxItemSize bounds a signed item: the largest payload, with its document's ID and dependencies.
const maxItemSize = protocol.MaxPayload + 16<<10

// Hash names a signed item, and covers all of it.
type Hash [sha256.Size]byte

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// ParseHash reads what String writes.
func ParseHash(text string) (Hash, error) {
	sum, err := hex.DecodeString(text)
	if err != nil || len(sum) != len(Hash{}) {
		return Hash{}, protocol.Errorf(protocol.InvalidRequest, "%.80q is not a change's hash, which has 64 hex digits", text)
	}
	return Hash(sum), nil
}

// Item is a change in a log, or a version of a secret.
type Item struct {
	Scope      Scope  `cbor:"1,keyasint"`
	Author     string `cbor:"2,keyasint"` // a member's ID
	UnixMilli  int64  `cbor:"3,keyasint"`
	KeyID      KeyID  `cbor:"4,keyasint"`
	Ciphertext []byte `cbor:"5,keyasint"`
	Deps       []Hash `cbor:"6,keyasint,omitempty"`
	// Generation counts the removals of the log that the author knew of. A later one may have taken its Deps.
	Generation uint64 `cbor:"7,keyasint,omitempty"`
	Version    uint64 `cbor:"8,keyasint,omitempty"`
	// Renamed is the counter of the certificate that last gave the author another name. An earlier card has an old one.
	Renamed uint64 `cbor:"9,keyasint,omitempty"`
}

// Content is what an item's ciphertext holds. A secret has only the payload.
type Content struct {
	Doc     string `cbor:"1,keyasint,omitempty"`
	Kind    string `cbor:"2,keyasint,omitempty"`
	Payload []byte `cbor:"3,keyasint,omitempty"`
}

// binding keeps one machine from passing another's ciphertext off as its own.
func (i Item) binding() []byte { return statement("content", []byte(i.Scope), []byte(i.Author)) }

// Seal encrypts the content into the item, and signs that.
func (i Item) Seal(content Content, key DataKey, author ed25519.PrivateKey) Signed {
	i.KeyID, i.Ciphertext = key.ID(i.Scope), key.aead().Seal(nil, nil, protocol.Marshal(content), i.binding())
	body := protocol.Marshal(i)
	return Signed{Body: body, Signature: ed25519.Sign(author, signedText(body))}
}

// Open decrypts the content.
func (i Item) Open(key DataKey) (Content, error) {
	plain, err := key.aead().Open(nil, nil, i.Ciphertext, i.binding())
	if err != nil {
		return Content{}, err
	}
	return protocol.Unmarshal[Content](plain)
}

// Signed is an encoded Item with its author's signature, and with the broker's receipt once it has one.
type Signed struct {
	Body      []byte   `cbor:"1,keyasint"`
	Signature []byte   `cbor:"2,keyasint"`
	Receipt   *Receipt `cbor:"3,keyasint,omitempty"`
}

func signedText(body []byte) []byte {
	sum := sha256.Sum256(body)
	return statement("item", sum[:])
}

// Hash covers the body and the signature.
func (s Signed) Hash() Hash { return sha256.Sum256(statement("hash", s.Body, s.Signature)) }

// Item decodes the body, and verifies nothing.
func (s Signed) Item() (Item, error) {
	if len(s.Body) > maxItemSize {
		return Item{}, protocol.Errorf(protocol.TooLarge, "a payload has at most %v", protocol.Size(protocol.MaxPayload))
	}
	item, err := protocol.Unmarshal[Item](s.Body)
	if err == nil && (len(item.Deps) > protocol.MaxDeps || protocol.CheckName("ID", item.Author) != nil) {
		err = protocol.Errorf(protocol.InvalidRequest, "the item has no author, or more than %d dependencies", protocol.MaxDeps)
	}
	return item, err
}

// Verify checks that the item, which s decodes to, is in this scope and by this author.
func (s Signed) Verify(item Item, scope Scope, author Member) error {
	if item.Scope != scope || item.Author != author.ID || !verify(author.Card.Sign, signedText(s.Body), s.Signature) {
		return protocol.Errorf(protocol.InvalidRequest, "an item of %s is forged or altered: its signature does not verify", scope)
	}
	return nil
}

// Receipt is the broker's word that an item's author had the right when it came.
type Receipt struct {
	Generation uint64 `cbor:"1,keyasint,omitempty"`
	Creator    string `cbor:"2,keyasint,omitempty"` // of a secret
	Signature  []byte `cbor:"3,keyasint"`
}

func (r *Receipt) text(hash Hash) []byte {
	return statement("receipt", hash[:], binary.BigEndian.AppendUint64(nil, r.Generation), []byte(r.Creator))
}

// NewReceipt signs one.
func NewReceipt(broker ed25519.PrivateKey, hash Hash, generation uint64, creator string) *Receipt {
	r := &Receipt{Generation: generation, Creator: creator}
	r.Signature = ed25519.Sign(broker, r.text(hash))
	return r
}

// Verify checks that there is a receipt, and that it is the broker's for this hash.
func (r *Receipt) Verify(broker ed25519.PublicKey, hash Hash) error {
	if r == nil || !verify(broker, r.text(hash), r.Signature) {
		return protocol.Errorf(protocol.InvalidRequest, "the item %v is forged or altered: its receipt does not verify", hash)
	}
	return nil
}

func verify(key ed25519.PublicKey, text, signature []byte) bool {
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, text, signature)
}
