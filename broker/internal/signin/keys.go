package signin

import (
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

const (
	keysKey = authority.KeyPrefix + "signing"
	// maxKeys bounds the retired ones, however often an admin rotates.
	maxKeys = 64
	// MsgRotateKey is the admin message for that.
	MsgRotateKey = "admin/signing-key/rotate"
)

// signingKey signs cookies, JWTs and challenges, each with a key of its own.
type signingKey struct {
	ID        string    `cbor:"1,keyasint"`
	Cookie    [32]byte  `cbor:"2,keyasint"`
	JWT       [32]byte  `cbor:"3,keyasint"`
	Challenge [32]byte  `cbor:"4,keyasint"`
	CreatedAt time.Time `cbor:"5,keyasint"`
	RetiredAt time.Time `cbor:"6,keyasint,omitzero"`
}

func (k signingKey) signer() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(k.JWT[:]) }

// keySet has the current key first.
type keySet []signingKey

func newKey() (key signingKey, err error) {
	var id [6]byte
	for _, part := range [][]byte{id[:], key.Cookie[:], key.JWT[:], key.Challenge[:]} {
		if err := authority.Random(part); err != nil {
			return key, fmt.Errorf("making a signing key: %w", err)
		}
	}
	key.ID, key.CreatedAt = hex.EncodeToString(id[:]), time.Now()
	return key, nil
}

// MakeFirstKey gives a new store its signing key. Nothing may be served without one.
func MakeFirstKey(ctx context.Context, s store.Store) error {
	_, _, err := store.Ensure(ctx, s, keysKey, func() ([]byte, error) {
		key, err := newKey()
		return store.Put(keysKey, keySet{key}).Value, err
	})
	return err
}

// keys first rotates one that is due. If that fails it serves on, since a full store needs an operator to make room.
// CleanUp reports the failure.
func (s *Service) keys(ctx context.Context) (keySet, error) {
	keys, _, err := store.Load[keySet](ctx, s.Store, keysKey)
	if err != nil || !s.due(keys) {
		return keys, err
	}
	rotated, err := s.rotateIfDue(ctx)
	if err != nil && len(keys) > 0 {
		return keys, nil
	}
	return rotated, err
}

func (s *Service) due(keys keySet) bool {
	return len(keys) == 0 || time.Since(keys[0].CreatedAt) >= s.KeyRotation
}

func (s *Service) rotateIfDue(ctx context.Context) (keySet, error) {
	return change(ctx, s, keysKey, func(e *edit[keySet]) error {
		e.keep = !s.due(e.record)
		if e.keep {
			return nil
		}
		return s.rotate(e, audit.Broker)
	})
}

// RotateKey retires the current key now.
func (s *Service) RotateKey(ctx context.Context, actor audit.Subject) error {
	_, err := change(ctx, s, keysKey, func(e *edit[keySet]) error { return s.rotate(e, actor) })
	return err
}

func (s *Service) rotate(e *edit[keySet], actor audit.Subject) error {
	key, err := newKey()
	if len(e.record) > 0 {
		e.record[0].RetiredAt = key.CreatedAt
	}
	kept := slices.DeleteFunc(e.record, func(old signingKey) bool { return time.Since(old.RetiredAt) >= s.KeyRetention })
	e.record = append(keySet{key}, kept[:min(len(kept), maxKeys)]...)
	e.audit(actor, MsgRotateKey, "now %s; the one before verifies for %v", key.ID, protocol.Duration(s.KeyRetention))
	return err
}

// verifier returns the key of this ID, and the current one.
func (s *Service) verifier(ctx context.Context, id string) (key, current signingKey, err error) {
	keys, err := s.keys(ctx)
	if err != nil {
		return key, current, err
	}
	switch at := slices.IndexFunc(keys, func(k signingKey) bool { return k.ID == id }); {
	case at < 0:
		return key, current, refusal("its signing key is unknown")
	case at > 0 && time.Since(keys[at].RetiredAt) >= s.KeyRetention:
		return key, current, refusal("its signing key is past its retention")
	default:
		return keys[at], keys[0], nil
	}
}

// mac is HMAC-SHA256 over the parts, each after its length and a colon, and joined by colons. The lengths keep bytes
// from moving across a boundary.
func mac(key [32]byte, parts ...string) string {
	sum := hmac.New(sha256.New, key[:])
	for i, part := range parts {
		if i > 0 {
			sum.Write([]byte{':'})
		}
		sum.Write(fmt.Appendf(nil, "%d:%s", len(part), part))
	}
	return encoding.EncodeToString(sum.Sum(nil))
}

func macMatches(shown string, key [32]byte, parts ...string) bool {
	return hmac.Equal([]byte(shown), []byte(mac(key, parts...)))
}
