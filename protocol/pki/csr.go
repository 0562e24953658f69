package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
)

// NewCSR returns a PEM request for a machine's certificate.
func NewCSR(name string, key *ecdsa.PrivateKey) ([]byte, error) {
	template := &x509.CertificateRequest{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}}
	der, err := x509.CreateCertificateRequest(rand.Reader, template, key)
	if err != nil {
		return nil, fmt.Errorf("signing a CSR: %w", err)
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der}), nil
}

// CheckCSR returns the key of a request that names this machine and nothing else.
func CheckCSR(text []byte, name string) (*ecdsa.PublicKey, error) {
	block, _ := pem.Decode(text)
	if block == nil {
		return nil, errors.New("the CSR is not PEM")
	}
	csr, err := x509.ParseCertificateRequest(block.Bytes)
	if err != nil {
		return nil, fmt.Errorf("the CSR is malformed: %w", err)
	}
	key, err := ParseMachineKey(csr.RawSubjectPublicKeyInfo)
	if err != nil {
		return nil, errors.New("the CSR's key is not P-256")
	}
	if err := csr.CheckSignature(); err != nil {
		return nil, fmt.Errorf("the CSR's signature is wrong: %w", err)
	}
	if len(csr.IPAddresses)+len(csr.URIs)+len(csr.EmailAddresses) > 0 {
		return nil, fmt.Errorf("the CSR names an address beside %q", name)
	}
	for _, named := range append(csr.DNSNames, csr.Subject.CommonName) {
		if !strings.EqualFold(named, name) {
			return nil, fmt.Errorf("the CSR names %.80q, not %q", named, name)
		}
	}
	return key, nil
}

// ParseMachineKey reads a SubjectPublicKeyInfo.
func ParseMachineKey(der []byte) (*ecdsa.PublicKey, error) {
	parsed, _ := x509.ParsePKIXPublicKey(der) // a fault leaves no key
	key, ok := parsed.(*ecdsa.PublicKey)
	if !ok || key.Curve != elliptic.P256() {
		return nil, errors.New("it is not a P-256 public key")
	}
	return key, nil
}

// KeyHash names a key that ParseMachineKey has returned.
func KeyHash(key *ecdsa.PublicKey) string {
	der, _ := x509.MarshalPKIXPublicKey(key) // it was read from that form
	sum := sha256.Sum256(der)
	return hex.EncodeToString(sum[:])
}
