package identity

import (
	"crypto/x509"

	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
)

// keyRecord is the machine's keys for logs and secrets. They are made with its first certificate, and outlive it.
type keyRecord struct {
	Private keyring.Private `cbor:"1,keyasint"`
	Card    keyring.Card    `cbor:"2,keyasint"`
	// Renamed is the counter of the first certificate with its present name, if it has had another.
	Renamed uint64 `cbor:"3,keyasint,omitempty"`
}

// vouch gives an enrolled machine its keys, and signs them again once it is renamed or the CA that vouched for them is dropped.
func (c *Credentials) vouch() error {
	if c.Leaf == nil {
		return nil
	}
	next := keyRecord{Private: keyring.NewPrivate()}
	if c.stored.Keyring != nil {
		next = *c.stored.Keyring
		if signer, err := x509.ParseCertificate(next.Card.Certificate); err == nil && signer.Subject.CommonName != c.Machine.Name {
			next.Renamed = c.Machine.Counter
		} else if _, err := next.Card.Verify(c.Roots); err == nil {
			return nil
		}
	}
	card, err := next.Private.Card(c.Leaf.Raw, c.key)
	next.Card, c.stored.Keyring = card, &next
	return err
}

// Keyring is the machine as an author and a reader.
type Keyring struct {
	keyring.Member
	Private keyring.Private
	Roots   pki.Roots
	Renamed uint64 // as in keyring.Item
}

// Keyring returns the machine's keys. Before it is enrolled it has none.
func (c *Credentials) Keyring() (keys Keyring, ok bool) {
	stored := c.stored.Keyring
	if stored == nil {
		return Keyring{}, false
	}
	return Keyring{keyring.Member{ID: c.Machine.Member(), Name: c.Machine.Name, Card: stored.Card}, stored.Private, c.Roots, stored.Renamed}, true
}
