// Package authority holds the broker's keys: the master key, the mesh's CA, its own certificate, and the seeds of the rest.
package authority

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	caKey = KeyPrefix + "ca"

	// brokerLifetime does not follow cert_lifetime: it must outlast any skew of a machine's clock that should work.
	brokerLifetime = 90 * 24 * time.Hour
	// earliestYear catches a clock that was never set, before it dates a CA.
	earliestYear = 2000
)

type storedCA struct {
	Certificate []byte `cbor:"1,keyasint"`
	Key         []byte `cbor:"2,keyasint"`
}

// ReadCA loads a configured CA.
func ReadCA(certFile, keyFile string) (*pki.Authority, error) {
	certPEM, err := ReadText(certFile)
	if err != nil {
		return nil, fmt.Errorf("ca_cert_file: %w", err)
	}
	keyPEM, err := ReadText(keyFile)
	if err != nil {
		return nil, fmt.Errorf("ca_key_file: %w", err)
	}
	ca, err := pki.LoadAuthority(certPEM, keyPEM)
	if err != nil {
		return nil, fmt.Errorf("ca_cert_file and ca_key_file are not a CA's certificate and key: %w", err)
	}
	return ca, nil
}

// ReadPair loads a certificate with its chain and its key.
func ReadPair(certFile, keyFile string) (tls.Certificate, error) {
	certPEM, noCert := ReadText(certFile)
	keyPEM, noKey := ReadText(keyFile)
	if err := cmp.Or(noCert, noKey); err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(certPEM, keyPEM)
}

// ReadText reads a file that a setting names, however it was saved.
func ReadText(path string) ([]byte, error) {
	saved, err := host.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return protocol.DecodeText(saved)
}

// StoredCA returns the CA in the store, which it makes at the first start.
func StoredCA(ctx context.Context, s store.Store) (*pki.Authority, error) {
	value, _, err := store.Ensure(ctx, s, caKey, func() ([]byte, error) {
		now := time.Now()
		if now.UTC().Year() < earliestYear {
			return nil, fmt.Errorf("the clock reads %s: set it before the first start", now.Format(time.DateOnly))
		}
		cert, key, err := pki.GenerateAuthority(now)
		return protocol.Marshal(storedCA{Certificate: cert, Key: key}), err
	})
	if err != nil {
		return nil, fmt.Errorf("making the CA: %w", err)
	}
	stored, err := protocol.Unmarshal[storedCA](value)
	if err != nil {
		return nil, fmt.Errorf("reading the CA: %w", err)
	}
	return pki.LoadAuthority(stored.Certificate, stored.Key)
}

// CheckDates returns an error unless the CA can sign now.
func CheckDates(ca *pki.Authority, now time.Time) error {
	if root := ca.Roots()[0]; now.Before(root.NotBefore) || now.After(root.NotAfter) {
		return fmt.Errorf("the CA is valid from %s to %s, and the clock reads %s: set the clock, or configure another CA",
			root.NotBefore.Format(time.RFC3339), root.NotAfter.Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return nil
}

// Certificate is the broker's own. Its key never leaves memory, so every start makes a new one.
type Certificate struct {
	CA    *pki.Authority
	Hosts []string

	mu      sync.Mutex
	current *tls.Certificate
}

// SetHosts replaces them, for the handshakes to come.
func (c *Certificate) SetHosts(hosts []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.Equal(hosts, c.Hosts) {
		c.Hosts, c.current = hosts, nil
	}
}

// Get returns a certificate with at least a third of its life left.
func (c *Certificate) Get() (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if c.current == nil || now.After(pki.RenewalDue(c.current.Leaf)) || now.Before(c.current.Leaf.NotBefore) {
		next, err := c.CA.IssueBroker(c.Hosts, now, brokerLifetime)
		if err != nil {
			return nil, err
		}
		c.current = next
	}
	return c.current, nil
}
