package pki

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"
)

const maxRoots = 8

// The reasons for refusing a broker that call for different advice.
var (
	ErrUnknownRoot = errors.New("the certificate is not from this mesh's CA")
	ErrNotBroker   = errors.New("the certificate is from this mesh's CA, but not a broker's")
	ErrExpired     = errors.New("the certificate has expired")
)

// Roots are the CAs that a mesh trusts.
type Roots []*x509.Certificate

// ParseRoots reads one or more CA certificates from PEM.
func ParseRoots(text []byte) (Roots, error) {
	roots, err := ParseCertificates(text)
	if err != nil {
		return nil, err
	}
	if len(roots) > maxRoots {
		return nil, fmt.Errorf("a mesh has at most %d roots", maxRoots)
	}
	for _, root := range roots {
		if !root.IsCA {
			return nil, fmt.Errorf("the certificate %q is not a CA's", root.Subject)
		}
	}
	return roots, nil
}

// ParseCertificates reads at least one certificate from PEM.
func ParseCertificates(text []byte) ([]*x509.Certificate, error) {
	var certs []*x509.Certificate
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		certs = append(certs, cert)
	}
	if len(certs) == 0 {
		return nil, errors.New("found no PEM certificate")
	}
	return certs, nil
}

// EncodeCertificates writes PEM.
func EncodeCertificates(certs ...*x509.Certificate) []byte {
	var text []byte
	for _, cert := range certs {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	return text
}

// Pinned returns the roots that have this pin.
func (r Roots) Pinned(pin string) Roots {
	return slices.DeleteFunc(slices.Clone(r), func(root *x509.Certificate) bool { return Pin(root) != pin })
}

// ShownRoot returns the root that a broker's chain ends in, once the chain verifies to it. Only a pin, or a person who
// compares one, makes that root trusted.
func ShownRoot(chain []*x509.Certificate, now time.Time) (*x509.Certificate, error) {
	if len(chain) < 2 {
		return nil, ErrUnknownRoot
	}
	root := chain[len(chain)-1]
	return root, Roots{root}.VerifyBroker(chain[0], now)
}

// VerifyMachine returns which machine a certificate proves. One that ran out still does, so the caller must look at
// NotAfter before it grants anything.
func (r Roots) VerifyMachine(leaf *x509.Certificate, now time.Time) (Identity, error) {
	if err := r.verifyIssued(leaf, now, x509.ExtKeyUsageClientAuth); err != nil {
		return Identity{}, err
	}
	return IdentityOf(leaf)
}

// VerifyBroker checks that a certificate is a broker's, whatever address was dialled.
func (r Roots) VerifyBroker(leaf *x509.Certificate, now time.Time) error {
	if err := r.verifyIssued(leaf, now, x509.ExtKeyUsageServerAuth); err != nil {
		return err
	}
	if !slices.ContainsFunc(leaf.URIs, func(uri *url.URL) bool { return *uri == brokerURI }) {
		return ErrNotBroker
	}
	if now.After(leaf.NotAfter) {
		return fmt.Errorf("%w: it ended on %s", ErrExpired, leaf.NotAfter.Format(time.RFC3339))
	}
	return nil
}

// verifyIssued checks the chain as of the leaf's making, against roots that have not ended since. A start in the
// future is no fault: the CA signed that date, so it is this host's clock that is behind.
func (r Roots) verifyIssued(leaf *x509.Certificate, now time.Time, usage x509.ExtKeyUsage) error {
	current := slices.DeleteFunc(slices.Clone(r), func(root *x509.Certificate) bool { return now.After(root.NotAfter) })
	if len(current) == 0 && len(r) > 0 {
		return fmt.Errorf("%w: the CA ended on %s", ErrExpired, r[0].NotAfter.Format(time.RFC3339))
	}
	at := IssuedAt(leaf)
	if at.After(leaf.NotAfter) {
		at = leaf.NotAfter
	}
	return current.verify(leaf, at, usage)
}

func (r Roots) verify(leaf *x509.Certificate, at time.Time, usage x509.ExtKeyUsage) error {
	pool := x509.NewCertPool()
	for _, root := range r {
		pool.AddCert(root)
	}
	_, err := leaf.Verify(x509.VerifyOptions{Roots: pool, CurrentTime: at, KeyUsages: []x509.ExtKeyUsage{usage}})
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		return ErrUnknownRoot
	}
	return err
}
