package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"strings"
	"time"
)

const (
	provisioningNamePrefix = "provision-"
	provisioningLifetime   = time.Hour
)

var provisioningExtension = asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 99999, 1}

// TokenKey is all that is derived from a provisioning token. It is as secret as the token.
type TokenKey struct {
	ServerName string `cbor:"1,keyasint"`
	Scalar     []byte `cbor:"2,keyasint"` // the private key of the token's CA
}

// DeriveTokenKey derives the same key on both sides.
func DeriveTokenKey(token string) TokenKey {
	scalar := sha256.Sum256([]byte(token))
	for {
		if _, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar[:]); err == nil {
			break
		}
		scalar = sha256.Sum256(scalar[:]) // it was zero, or not below the group order
	}
	name := provisioningNamePrefix + FingerprintOf([]byte("qconn-provision-sni:"+token)).String()
	return TokenKey{ServerName: name, Scalar: scalar[:]}
}

// IsProvisioningName reports whether a TLS server name was derived from some token.
func IsProvisioningName(serverName string) bool {
	fingerprint, ok := strings.CutPrefix(serverName, provisioningNamePrefix)
	_, err := ParseFingerprint(fingerprint)
	return ok && err == nil
}

// TokenCA is one side's copy of a token's CA.
type TokenCA struct {
	authority  Authority
	serverName string
}

// CA builds the CA. It never ends, because whoever has the token can build another.
func (k TokenKey) CA() (*TokenCA, error) {
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), k.Scalar)
	if err != nil {
		return nil, fmt.Errorf("reading a provisioning token's key: %w", err)
	}
	root, err := selfSign(key, &x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{CommonName: "qconn Provisioning CA"},
		NotBefore:    time.Unix(0, 0).Add(-Backdate),
		NotAfter:     time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	})
	if err != nil {
		return nil, err
	}
	return &TokenCA{authority: Authority{key: key, roots: Roots{root}}, serverName: k.ServerName}, nil
}

// ServerCertificate returns what the broker shows to a machine that asks for the token's server name.
func (c *TokenCA) ServerCertificate(now time.Time) (*tls.Certificate, error) {
	return c.authority.issueWithKey(&x509.Certificate{
		Subject:     pkix.Name{CommonName: c.serverName},
		DNSNames:    []string{c.serverName},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}, now, provisioningLifetime)
}

// ClientCertificate returns what a machine shows to provision.
func (c *TokenCA) ClientCertificate(now time.Time) (*tls.Certificate, error) {
	return c.authority.issueWithKey(&x509.Certificate{
		Subject:         pkix.Name{CommonName: "provision"},
		ExtKeyUsage:     []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
		ExtraExtensions: []pkix.Extension{{Id: provisioningExtension, Value: asn1.NullBytes}},
	}, now, provisioningLifetime)
}

// VerifyClient checks that a client holds the token.
func (c *TokenCA) VerifyClient(leaf *x509.Certificate, now time.Time) error {
	return c.authority.roots.verify(leaf, now, x509.ExtKeyUsageClientAuth)
}

// VerifyServer checks that a server holds the token. Any holder can sign any dates, so they prove nothing and a
// machine with a wrong clock may ignore them.
func (c *TokenCA) VerifyServer(leaf *x509.Certificate) error {
	if err := c.authority.roots.verify(leaf, leaf.NotAfter, x509.ExtKeyUsageServerAuth); err != nil {
		return err
	}
	return leaf.VerifyHostname(c.serverName)
}
