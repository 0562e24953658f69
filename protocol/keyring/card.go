// Package keyring is what logs and secrets rest on: each machine's lasting keys, data keys that are wrapped for their
// readers, signed items with the broker's receipts, and the messages that carry them. It does no I/O.
// The sidecar and the broker share it; an app uses logs and secrets through package localapi.
// docs/security.md has the construction and its limits.
package keyring

import (
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/qmesh/qmesh/protocol/pki"
)

// Private is a machine's X25519 key for receiving, and the seed of its Ed25519 key for signing.
type Private struct {
	Receive [32]byte `cbor:"1,keyasint"`
	Sign    [32]byte `cbor:"2,keyasint"`
}

// NewPrivate returns fresh keys.
func NewPrivate() (p Private) {
	rand.Read(p.Receive[:])
	rand.Read(p.Sign[:])
	return p
}

func (p Private) receiver() *ecdh.PrivateKey {
	key, _ := ecdh.X25519().NewPrivateKey(p.Receive[:]) // any 32 bytes are a key
	return key
}

// Signer returns the key for signing.
func (p Private) Signer() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(p.Sign[:]) }

// Public returns the public halves, which nothing vouches for.
func (p Private) Public() Card {
	return Card{Receive: p.receiver().PublicKey().Bytes(), Sign: p.Signer().Public().(ed25519.PublicKey)}
}

// Card is a machine's public keys, signed by the key of one of its certificates. It outlives that certificate.
type Card struct {
	Receive     []byte `cbor:"1,keyasint"`
	Sign        []byte `cbor:"2,keyasint"`
	Certificate []byte `cbor:"3,keyasint"`
	Signature   []byte `cbor:"4,keyasint"`
}

// Card signs the public halves.
func (p Private) Card(certificate []byte, key *ecdsa.PrivateKey) (card Card, err error) {
	card = p.Public()
	card.Certificate = certificate
	card.Signature, err = ecdsa.SignASN1(rand.Reader, key, card.digest())
	return card, err
}

func (c Card) digest() []byte {
	sum := sha256.Sum256(statement("card", c.Certificate, c.Receive, c.Sign))
	return sum[:]
}

// Fingerprint names the two keys.
func (c Card) Fingerprint() string {
	return pki.FingerprintOf(slices.Concat(c.Receive, c.Sign)).String()
}

// Member is a host of a machine, whose card was verified. Its ID is that of pki.Identity.Member.
type Member struct {
	ID   string `cbor:"1,keyasint"`
	Name string `cbor:"2,keyasint"`
	Card Card   `cbor:"3,keyasint"`
}

// Verify returns whose card it is. Dates do not matter, since what a machine has written outlives its certificates.
func (c Card) Verify(roots pki.Roots) (Member, error) {
	cert, err := x509.ParseCertificate(c.Certificate)
	if err != nil {
		return Member{}, fmt.Errorf("a machine's keys come with a malformed certificate: %w", err)
	}
	machine, err := roots.VerifyMachine(cert, time.Time{})
	if err != nil {
		return Member{}, fmt.Errorf("the keys of %.64q: %w", cert.Subject.CommonName, err)
	}
	key, ok := cert.PublicKey.(*ecdsa.PublicKey)
	if !ok || len(c.Receive) != 32 || len(c.Sign) != ed25519.PublicKeySize || !ecdsa.VerifyASN1(key, c.digest(), c.Signature) {
		return Member{}, errors.New("the keys of " + machine.Name + " are not signed by its certificate's key")
	}
	// Nothing can be wrapped for a point of low order, so one such reader would stall every holder.
	if _, err := (DataKey{}).Wrap("", machine.ID, c.Receive); err != nil {
		return Member{}, fmt.Errorf("the keys of %s: %w", machine.Name, err)
	}
	return Member{ID: machine.Member(), Name: machine.Name, Card: c}, nil
}

// statement joins what is signed or bound, so that no two purposes and no two lists give the same bytes.
func statement(purpose string, parts ...[]byte) []byte {
	text := []byte("qmesh " + purpose + "\x00")
	for _, part := range parts {
		text = append(binary.BigEndian.AppendUint32(text, uint32(len(part))), part...)
	}
	return text
}
