package pki

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
)

const (
	authTokenPrefix = "qt"
	authTokenSize   = 24

	// StrongTokenSize is the entropy of a provisioning token that cannot be guessed from its server name.
	StrongTokenSize = 32
)

func random(size int) []byte {
	data := make([]byte, size)
	rand.Read(data)
	return data
}

// NewID returns a random name for a machine, a token or a call: size bytes, in hex.
func NewID(size int) string { return hex.EncodeToString(random(size)) }

// NewProvisioningToken returns a token that needs no quoting in a link, a shell or YAML.
func NewProvisioningToken() string { return bech32Encode("qp", random(StrongTokenSize)) }

// NewAuthToken returns a fresh auth token.
func NewAuthToken() string { return bech32Encode(authTokenPrefix, random(authTokenSize)) }

// HashAuthToken returns the form in which an auth token is stored.
func HashAuthToken(token string) (string, error) {
	secret, err := bech32Decode(authTokenPrefix, strings.TrimSpace(token), authTokenSize)
	if err != nil {
		return "", fmt.Errorf("the auth token is %w", err)
	}
	sum := sha256.Sum256(secret)
	return hex.EncodeToString(sum[:]), nil
}
