package uplink

import (
	"crypto/ecdsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const identityKey = "identity"

// record is all that is stored about this machine's place in a mesh.
type record struct {
	Key         []byte `cbor:"1,keyasint,omitempty"` // SEC 1; stored before its first certificate is asked for
	Certificate []byte `cbor:"2,keyasint,omitempty"` // DER
	Roots       []byte `cbor:"3,keyasint,omitempty"` // PEM
	Revoked     bool   `cbor:"4,keyasint,omitempty"`

	Up *upRecord `cbor:"5,keyasint,omitempty"`
	// SpentAuthToken is the hash of the last auth token that the broker has answered.
	SpentAuthToken string `cbor:"6,keyasint,omitempty"`
	// LastGood is the address at which the broker last answered, for when DNS fails.
	LastGood lastGood   `cbor:"7,keyasint,omitzero"`
	Keyring  *keyRecord `cbor:"8,keyasint,omitempty"`
	// Name is the one that "qmesh up" was given to enrol under. It outranks the config's.
	Name string `cbor:"9,keyasint,omitempty"`
}

// upRecord is what "qmesh up" was given. It outranks the config until the config's brokers change.
type upRecord struct {
	Broker     string   `cbor:"1,keyasint"`
	Token      string   `cbor:"2,keyasint,omitempty"` // until it is used
	Pin        string   `cbor:"3,keyasint,omitempty"`
	AuthToken  string   `cbor:"4,keyasint,omitempty"` // likewise
	Configured []string `cbor:"5,keyasint,omitempty"` // the config's brokers at the time
}

type lastGood struct {
	Broker    string `cbor:"1,keyasint"`
	Address   string `cbor:"2,keyasint"`
	Clustered bool   `cbor:"3,keyasint,omitempty"`
}

// identity is a record with its parts parsed. It is immutable.
type identity struct {
	record
	key     *ecdsa.PrivateKey
	leaf    *x509.Certificate // nil until the machine is enrolled
	machine pki.Identity
	roots   pki.Roots
}

func parseIdentity(r record) (id *identity, err error) {
	id = &identity{record: r}
	if r.Key != nil {
		if id.key, err = x509.ParseECPrivateKey(r.Key); err != nil {
			return nil, fmt.Errorf("reading the machine's key: %w", err)
		}
	}
	if r.Certificate == nil {
		return id, nil
	}
	if id.leaf, err = x509.ParseCertificate(r.Certificate); err != nil {
		return nil, fmt.Errorf("reading the machine's certificate: %w", err)
	}
	if id.key == nil || !id.key.PublicKey.Equal(id.leaf.PublicKey) {
		return nil, errors.New("the certificate is not for this machine's key")
	}
	if id.machine, err = pki.IdentityOf(id.leaf); err != nil {
		return nil, err
	}
	if id.roots, err = pki.ParseRoots(r.Roots); err != nil {
		return nil, fmt.Errorf("reading the mesh's roots: %w", err)
	}
	return id, nil
}

func (id *identity) certificate() *tls.Certificate {
	return &tls.Certificate{Certificate: [][]byte{id.leaf.Raw}, PrivateKey: id.key, Leaf: id.leaf}
}

// newKey returns a key, also in the form in which it is stored.
func newKey() (*ecdsa.PrivateKey, []byte, error) {
	key, err := pki.NewKey()
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalECPrivateKey(key)
	return key, der, err
}

// issuedCertificate checks a certificate that the broker has just sent.
func issuedCertificate(text []byte, roots pki.Roots, now time.Time) (*x509.Certificate, pki.Identity, error) {
	certs, err := pki.ParseCertificates(text)
	if err != nil {
		return nil, pki.Identity{}, fmt.Errorf("the broker sent no certificate: %w", err)
	}
	machine, err := roots.VerifyMachine(certs[0], now)
	if err != nil {
		return nil, machine, fmt.Errorf("the broker sent a bad certificate: %w", err)
	}
	return certs[0], machine, nil
}

// save changes the record on disk, and then in memory. If that fails, the old one stands in both.
func (u *Uplink) save(edit func(*record)) error {
	u.saving.Lock()
	defer u.saving.Unlock()
	next := u.identity().record
	if next.Up != nil {
		next.Up = new(*next.Up)
	}
	edit(&next)
	id, err := parseIdentity(next)
	if err == nil {
		err = id.vouch()
	}
	if err != nil {
		return err
	}
	if err := state.Put(u.config.State, identityKey, id.record); err != nil {
		return err
	}
	u.change(func() { u.id = id })
	return nil
}

func (u *Uplink) identity() *identity {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.id
}

// MachineID returns the ID of this machine. A link that is greeted has shown it.
func (s *Session) MachineID() string { return s.shown.machine.ID }
