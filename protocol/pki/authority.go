package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/url"
	"time"
)

// Backdate is how long before its making a certificate starts, so that a slow clock accepts it.
const Backdate = time.Hour

const authorityYears = 10

// Authority is the mesh's CA.
type Authority struct {
	key   crypto.Signer
	roots Roots // the first belongs to key
}

// NewKey returns a key of the one kind that machines use.
func NewKey() (*ecdsa.PrivateKey, error) {
	return ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
}

// GenerateAuthority returns the certificate and key of a new CA, as PEM.
func GenerateAuthority(now time.Time) (certPEM, keyPEM []byte, err error) {
	key, err := NewKey()
	if err != nil {
		return nil, nil, err
	}
	root, err := selfSign(key, &x509.Certificate{
		Subject:   pkix.Name{CommonName: "qmesh root " + NewID(4)},
		NotBefore: now.Add(-Backdate),
		NotAfter:  now.AddDate(authorityYears, 0, 0),
	})
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, nil, err
	}
	return EncodeCertificates(root), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}

// LoadAuthority reads a CA. The first certificate signs. Any others are trusted too, which lets a mesh change its CA.
func LoadAuthority(certPEM, keyPEM []byte) (*Authority, error) {
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return nil, err
	}
	roots, err := ParseRoots(certPEM)
	if err != nil {
		return nil, err
	}
	key, ok := pair.PrivateKey.(crypto.Signer)
	if !ok {
		return nil, errors.New("the key cannot sign")
	}
	return &Authority{key: key, roots: roots}, nil
}

// Roots returns the roots that the mesh trusts, the signing one first.
func (a *Authority) Roots() Roots { return a.roots }

// IssueMachine signs a machine's certificate, which is for client auth alone.
func (a *Authority) IssueMachine(id Identity, key *ecdsa.PublicKey, now time.Time, life time.Duration) (*x509.Certificate, error) {
	return a.issue(&x509.Certificate{
		Subject:     pkix.Name{CommonName: id.Name},
		DNSNames:    []string{id.Name},
		URIs:        []*url.URL{id.uri()},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}, key, now, life)
}

// IssueBroker makes a key and a certificate for a broker. Sidecars ignore the hosts; other clients may check them.
func (a *Authority) IssueBroker(hosts []string, now time.Time, life time.Duration) (*tls.Certificate, error) {
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "qmesh broker"},
		URIs:        []*url.URL{&brokerURI},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return a.issueWithKey(template, now, life)
}

func (a *Authority) issueWithKey(template *x509.Certificate, now time.Time, life time.Duration) (*tls.Certificate, error) {
	key, err := NewKey()
	if err != nil {
		return nil, err
	}
	leaf, err := a.issue(template, &key.PublicKey, now, life)
	if err != nil {
		return nil, err
	}
	return &tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: key, Leaf: leaf}, nil
}

func (a *Authority) issue(template *x509.Certificate, key crypto.PublicKey, now time.Time, life time.Duration) (*x509.Certificate, error) {
	now = now.Round(time.Second) // X.509 has whole seconds, and cutting would cost a 5 s certificate a fifth
	template.NotBefore, template.NotAfter = now.Add(-Backdate), now.Add(life)
	template.KeyUsage = x509.KeyUsageDigitalSignature
	template.BasicConstraintsValid = true
	return sign(template, a.roots[0], key, a.key)
}

func selfSign(key *ecdsa.PrivateKey, template *x509.Certificate) (*x509.Certificate, error) {
	template.IsCA, template.BasicConstraintsValid, template.MaxPathLenZero = true, true, true
	template.KeyUsage = x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature
	return sign(template, template, &key.PublicKey, key)
}

func sign(template, issuer *x509.Certificate, key crypto.PublicKey, signer crypto.Signer) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, key, signer)
	if err != nil {
		return nil, fmt.Errorf("signing a certificate: %w", err)
	}
	return x509.ParseCertificate(der)
}

// IssuedAt returns when a certificate of the mesh was made, by its issuer's clock.
func IssuedAt(cert *x509.Certificate) time.Time { return cert.NotBefore.Add(Backdate) }

// RenewalDue returns when a third of a certificate's life is left.
func RenewalDue(cert *x509.Certificate) time.Time {
	return cert.NotAfter.Add(-cert.NotAfter.Sub(IssuedAt(cert)) / 3)
}
