package identity

import (
	"crypto/ecdsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/protocol/pki"
)

// record is all that is stored about this machine's place in a mesh.
type record struct {
	Key         []byte `cbor:"1,keyasint,omitempty"` // SEC 1; stored before its first certificate is asked for
	Certificate []byte `cbor:"2,keyasint,omitempty"` // DER
	Roots       []byte `cbor:"3,keyasint,omitempty"` // PEM
	Revoked     bool   `cbor:"4,keyasint,omitempty"`

	Up *upRecord `cbor:"5,keyasint,omitempty"`
	// SpentAuthToken is the hash of the last auth token that the broker has answered.
	SpentAuthToken string     `cbor:"6,keyasint,omitempty"`
	LastGood       LastGood   `cbor:"7,keyasint,omitzero"`
	Keyring        *keyRecord `cbor:"8,keyasint,omitempty"`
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

// LastGood is where the broker last answered, for when DNS fails.
type LastGood struct {
	Host      string `cbor:"1,keyasint"`
	Address   string `cbor:"2,keyasint"`
	Clustered bool   `cbor:"3,keyasint,omitempty"`
}

// Credentials is the stored record with its parts parsed. It is immutable.
type Credentials struct {
	// These are zero until the machine is enrolled.
	Leaf    *x509.Certificate
	Machine pki.Identity
	Roots   pki.Roots

	key    *ecdsa.PrivateKey
	stored record
}

func parse(r record) (c *Credentials, err error) {
	c = &Credentials{stored: r}
	if r.Key != nil {
		if c.key, err = x509.ParseECPrivateKey(r.Key); err != nil {
			return nil, fmt.Errorf("reading the machine's key: %w", err)
		}
	}
	if r.Certificate == nil {
		return c, nil
	}
	if c.Leaf, err = x509.ParseCertificate(r.Certificate); err != nil {
		return nil, fmt.Errorf("reading the machine's certificate: %w", err)
	}
	if c.key == nil || !c.key.PublicKey.Equal(c.Leaf.PublicKey) {
		return nil, errors.New("the certificate is not for this machine's key")
	}
	if c.Machine, err = pki.IdentityOf(c.Leaf); err != nil {
		return nil, err
	}
	if c.Roots, err = pki.ParseRoots(r.Roots); err != nil {
		return nil, fmt.Errorf("reading the mesh's roots: %w", err)
	}
	return c, nil
}

// LastGood returns where the broker last answered.
func (c *Credentials) LastGood() LastGood { return c.stored.LastGood }

func (c *Credentials) certificate() *tls.Certificate {
	return &tls.Certificate{Certificate: [][]byte{c.Leaf.Raw}, PrivateKey: c.key, Leaf: c.Leaf}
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
