package signin

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
)

var encoding = base64.RawURLEncoding.Strict()

// newSecret returns 256 random bits as text for a URL or a cookie.
func newSecret() string {
	var secret [32]byte
	rand.Read(secret[:])
	return encoding.EncodeToString(secret[:])
}

// digest is how a random secret is stored.
type digest [sha256.Size]byte

func digestOf(secret string) digest { return sha256.Sum256([]byte(secret)) }

func (d digest) matches(secret string) bool {
	shown := digestOf(secret)
	return subtle.ConstantTimeCompare(d[:], shown[:]) == 1
}

// nameFor returns a key's last part for text that a stranger may have chosen.
func nameFor(text string) string { return fmt.Sprintf("%.12x", sha256.Sum256([]byte(text))) }
