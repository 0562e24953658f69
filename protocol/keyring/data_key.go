package keyring

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/hpke"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"

	"github.com/qmesh/qmesh/protocol"
)

// Scope is a log or a secret, spelt as roles name it: "log/NAME" or "secret/NAME".
type Scope string

// The prefixes of scopes.
const (
	Logs    Scope = "log/"
	Secrets Scope = "secret/"
)

// IsLog reports whether the scope is a log's.
func (s Scope) IsLog() bool { return strings.HasPrefix(string(s), string(Logs)) }

// Name returns the log's or the secret's name.
func (s Scope) Name() string {
	_, name, _ := strings.Cut(string(s), "/")
	return name
}

// Check returns InvalidRequest unless s is a log or secret with a sound name.
func (s Scope) Check() error {
	if s.IsLog() {
		return protocol.CheckName("log name", s.Name())
	}
	if s != Secrets+Scope(s.Name()) {
		return protocol.Errorf(protocol.InvalidRequest, "%.80q is neither a log nor a secret", s)
	}
	return protocol.CheckName("secret name", s.Name())
}

// Escrow is the recipient that stands for the broker's master key. No machine has it as its ID.
const Escrow = "escrow"

// WrapSize is that of an encapsulated X25519 key, a data key and a tag.
const WrapSize = 32 + 32 + 16

// DataKey is a key for AES-256-GCM.
type DataKey [32]byte

// KeyID names a data key. It is derived from the key, so a reader can tell that a wrap holds the right one.
type KeyID [16]byte

func (id KeyID) String() string { return hex.EncodeToString(id[:]) }

// NewDataKey returns a fresh key.
func NewDataKey() (k DataKey) {
	rand.Read(k[:])
	return k
}

// ID returns the key's ID within a scope.
func (k DataKey) ID(scope Scope) KeyID {
	sum := sha256.Sum256(statement("key ID", []byte(scope), k[:]))
	return KeyID(sum[:len(KeyID{})])
}

func (k DataKey) aead() cipher.AEAD {
	block, _ := aes.NewCipher(k[:]) // the size is right
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

func wrapInfo(scope Scope, id KeyID, recipient string) []byte {
	return statement("wrap", []byte(scope), id[:], []byte(recipient))
}

// Wrap encrypts the key with HPKE (RFC 9180, base mode), bound to the scope, its ID and the recipient.
func (k DataKey) Wrap(scope Scope, recipient string, receive []byte) ([]byte, error) {
	public, err := hpke.DHKEM(ecdh.X25519()).NewPublicKey(receive)
	if err != nil {
		return nil, err
	}
	return hpke.Seal(public, hpke.HKDFSHA256(), hpke.AES256GCM(), wrapInfo(scope, k.ID(scope), recipient), k[:])
}

// errBadWrap means that a wrap does not hold the key that it should.
var errBadWrap = errors.New("the wrapped key does not open")

// Unwrap returns the key that was wrapped for this recipient.
func (p Private) Unwrap(scope Scope, id KeyID, recipient string, wrap []byte) (DataKey, error) {
	private, err := hpke.NewDHKEMPrivateKey(p.receiver())
	if err != nil {
		return DataKey{}, err
	}
	plain, err := hpke.Open(private, hpke.HKDFSHA256(), hpke.AES256GCM(), wrapInfo(scope, id, recipient), wrap)
	if err != nil || len(plain) != len(DataKey{}) || DataKey(plain).ID(scope) != id {
		return DataKey{}, errBadWrap
	}
	return DataKey(plain), nil
}
