package pki

import (
	"crypto/ed25519"

	"golang.org/x/crypto/argon2"
)

// The sizes of a password's salt and of a challenge.
const (
	SaltSize      = 16
	challengeSize = 32
)

// NewSalt returns a salt for PasswordKey.
func NewSalt() []byte { return random(SaltSize) }

// NewChallenge returns a challenge for Prove. It must be accepted once at most.
func NewChallenge() []byte { return random(challengeSize) }

// PasswordKey derives a key with Argon2id, at the second setting that RFC 9106 recommends.
func PasswordKey(password string, salt []byte) ed25519.PrivateKey {
	const passes, kibibytes, lanes = 3, 64 << 10, 4
	return ed25519.NewKeyFromSeed(argon2.IDKey([]byte(password), salt, passes, kibibytes, lanes, ed25519.SeedSize))
}

// Prove shows possession of a key. The subject says what for, so that the proof serves nothing else.
func Prove(key ed25519.PrivateKey, subject string, challenge []byte) []byte {
	return ed25519.Sign(key, proofText(subject, challenge))
}

// CheckProof reports whether Prove made the signature.
func CheckProof(key ed25519.PublicKey, subject string, challenge, signature []byte) bool {
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, proofText(subject, challenge), signature)
}

func proofText(subject string, challenge []byte) []byte {
	return append([]byte("qmesh proof\x00"+subject+"\x00"), challenge...)
}

// AccountSubject is the subject of a proof for a local account.
func AccountSubject(name string) string { return "account " + name }
