// Package pki makes and checks the mesh's certificates and tokens. It reads no clock and no file: callers pass both.
// The broker issues with it, a sidecar asks and verifies, and the CLI proves passwords and API keys.
package pki

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"

	"golang.org/x/crypto/blake2b"
)

const fingerprintPrefix = "qc"

// Fingerprint names one certificate.
type Fingerprint [16]byte

// FingerprintOf hashes a certificate's DER.
func FingerprintOf(der []byte) Fingerprint {
	hash, _ := blake2b.New(len(Fingerprint{}), nil) // fails only for a bad size or key
	hash.Write(der)
	return Fingerprint(hash.Sum(nil))
}

// ParseFingerprint reads what String writes.
func ParseFingerprint(text string) (Fingerprint, error) {
	data, err := bech32Decode(fingerprintPrefix, text, len(Fingerprint{}))
	if err != nil {
		return Fingerprint{}, fmt.Errorf("the fingerprint is %w", err)
	}
	return Fingerprint(data), nil
}

func (f Fingerprint) String() string { return bech32Encode(fingerprintPrefix, f[:]) }

// Pin names a root by its public key, as join links do.
func Pin(root *x509.Certificate) string {
	sum := sha256.Sum256(root.RawSubjectPublicKeyInfo)
	return "sha256:" + hex.EncodeToString(sum[:])
}
