package uplink

import (
	"crypto/x509"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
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
func (id *identity) vouch() error {
	if id.leaf == nil {
		return nil
	}
	next := keyRecord{Private: keyring.NewPrivate()}
	if id.Keyring != nil {
		next = *id.Keyring
		if signer, err := x509.ParseCertificate(next.Card.Certificate); err == nil && signer.Subject.CommonName != id.machine.Name {
			next.Renamed = id.machine.Counter
		} else if _, err := next.Card.Verify(id.roots); err == nil {
			return nil
		}
	}
	card, err := next.Private.Card(id.leaf.Raw, id.key)
	next.Card, id.Keyring = card, &next
	return err
}

// Keyring is the machine as an author and a reader.
type Keyring struct {
	keyring.Member
	Private keyring.Private
	Roots   pki.Roots
	Renamed uint64 // as in keyring.Item
}

// Keyring returns the machine's keys, which have no ID before it is enrolled. The error says why it may not write.
func (u *Uplink) Keyring() (Keyring, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	id := u.id
	if id.Keyring == nil {
		return Keyring{}, errUnenrolled()
	}
	keys := Keyring{keyring.Member{ID: id.machine.Member(), Name: id.machine.Name, Card: id.Keyring.Card}, id.Keyring.Private, id.roots, id.Keyring.Renamed}
	if u.state() == localapi.Revoked {
		return keys, errRevoked()
	}
	return keys, nil
}

// Standing stands for a link and the rights on it. Its Session is nil until the broker has the machine's keys.
type Standing struct {
	Session *Session
	rights  *protocol.StateChange
}

// Standing returns the current one, and a channel that is closed when it may have changed.
func (u *Uplink) Standing() (Standing, <-chan struct{}) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if s := u.current; u.obstacle() == nil && s.ready {
		return Standing{s, s.standing.Load()}, u.changed
	}
	return Standing{}, u.changed
}
