package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"time"
)

const (
	exporterLabel = "EXPORTER-qmesh-seal"

	secretSize = 32
	keySize    = 16
	idSize     = 16

	// Keys are replaced after so many calls or so long. The first is within what AES-GCM allows one key for
	// segments of the largest size (RFC 8446, section 5.5).
	maxCalls = 1 << 20
	maxAge   = time.Hour
	// ageSlack lets the responder open what was sealed just in time.
	ageSlack = 5 * time.Minute
)

type direction string

const (
	request direction = "request"
	answer  direction = "answer"
)

// keys are what one handshake yields. Each handshake has fresh key shares, so no key, and hence no nonce, outlives a
// restart. A snapshot would, and so they are used only while their origin allows.
type keys struct {
	id              [idSize]byte
	secret          []byte
	request, answer cipher.AEAD
	self            string
	peer            Peer
	made            time.Time
	origin
}

func newKeys(secret []byte, self string, peer Peer) *keys {
	k := &keys{secret: secret, self: self, peer: peer, made: time.Now()}
	k.id, k.request, k.answer = [idSize]byte(k.derive("id", idSize)), k.aead(string(request)), k.aead(string(answer))
	return k
}

func (k *keys) derive(label string, size int) []byte {
	return must(hkdf.Expand(sha256.New, k.secret, label, size))
}

func (k *keys) aead(label string) cipher.AEAD {
	return must(cipher.NewGCM(must(aes.NewCipher(k.derive(label, keySize)))))
}

// must is for calls that fail only on a wrong size, and the sizes here are constants.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
