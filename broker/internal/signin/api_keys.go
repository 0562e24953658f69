package signin

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// The admin messages that change API keys.
const (
	MsgCreateAPIKey = "admin/api-key/create"
	MsgRevokeAPIKey = "admin/api-key/revoke"
)

// apiKey is stored under an ID that is derived from its key.
type apiKey struct {
	Name      string    `cbor:"1,keyasint"`
	Roles     []string  `cbor:"2,keyasint,omitempty"`
	Epoch     string    `cbor:"3,keyasint"` // so that adding a revoked key again revives no token
	CreatedBy string    `cbor:"4,keyasint"`
	CreatedAt time.Time `cbor:"5,keyasint"`
	MakerID   string    `cbor:"6,keyasint,omitempty"`
}

func (k apiKey) describe(id string) localapi.APIKey {
	return localapi.APIKey{ID: id, Name: k.Name, Roles: append([]string{}, k.Roles...), CreatedBy: k.CreatedBy, CreatedAt: k.CreatedAt.UTC().Truncate(time.Second)}
}

// decodeBase64 takes either alphabet, padded or not.
func decodeBase64(text string) []byte {
	data, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(strings.TrimSpace(text)))
	if err != nil {
		return nil
	}
	return data
}

func parsePublicKey(text string) (key ed25519.PublicKey, id string, err error) {
	key = decodeBase64(text)
	if block, _ := pem.Decode([]byte(strings.TrimSpace(text))); block != nil {
		parsed, _ := x509.ParsePKIXPublicKey(block.Bytes) // a fault leaves no key
		key, _ = parsed.(ed25519.PublicKey)
	}
	if len(key) != ed25519.PublicKeySize {
		return nil, "", protocol.Errorf(protocol.InvalidRequest, `"public_key" must be the public half of an Ed25519 key, as PEM or as 32 bytes in base64`)
	}
	return key, nameFor(string(key)), nil
}

// APIKeys returns up to limit keys, in the order of their IDs.
func (s *Service) APIKeys(ctx context.Context, after string, limit int) (keys []localapi.APIKey, err error) {
	err = store.Visit(ctx, s.Store, apiKeyPrefix, after, func(id string, key apiKey) (bool, error) {
		keys = append(keys, key.describe(id))
		return len(keys) < limit, nil
	})
	return keys, err
}

// CreateAPIKey gives a public key roles.
func (s *Service) CreateAPIKey(ctx context.Context, actor registry.Actor, order localapi.NewAPIKey) (localapi.APIKey, error) {
	if err := protocol.CheckName("API key's name", order.Name); err != nil {
		return localapi.APIKey{}, err
	}
	_, id, err := parsePublicKey(order.PublicKey)
	if err != nil {
		return localapi.APIKey{}, err
	}
	key, err := change(ctx, s, apiKeyPrefix+id, func(e *edit[apiKey]) error {
		switch all, err := s.APIKeys(ctx, "", protocol.MaxTokens); {
		case err != nil:
			return err
		case len(order.Roles) == 0:
			return protocol.Errorf(protocol.InvalidRequest, `"roles" is missing`).WithHint("name at least one, such as admin")
		case len(all) == protocol.MaxTokens:
			return protocol.Errorf(protocol.TooLarge, "the limit of %d API keys is reached", protocol.MaxTokens)
		case e.exists || slices.ContainsFunc(all, func(other localapi.APIKey) bool { return other.Name == order.Name }):
			return protocol.Errorf(protocol.Conflict, "an API key has this name or this public key").WithHint("run: qmesh admin api-key list")
		}
		e.record = apiKey{order.Name, order.Roles, newEpoch(), actor.Subject.Name, time.Now(), actor.Subject.ID}
		e.audit(actor.Subject, MsgCreateAPIKey, "%s, with the roles %q", order.Name, order.Roles)
		return s.mayAssign(actor, nil, order.Roles)
	})
	return key.describe(id), err
}

// RevokeAPIKey takes an ID or a name. The key's unused invites end with it.
func (s *Service) RevokeAPIKey(ctx context.Context, actor registry.Actor, reference string) error {
	all, err := s.APIKeys(ctx, "", 2*protocol.MaxTokens)
	if err != nil {
		return err
	}
	all = slices.DeleteFunc(all, func(key localapi.APIKey) bool { return key.ID != reference && key.Name != reference })
	if len(all) == 0 {
		return protocol.Errorf(protocol.NotFound, "there is no API key %.80q", reference).WithHint("run: qmesh admin api-key list")
	}
	for _, key := range all { // two that were made at once may share a name
		err := s.removeMaker(ctx, actor, key.ID, func() error {
			_, err := change(ctx, s, apiKeyPrefix+key.ID, func(e *edit[apiKey]) error {
				e.remove = true
				e.audit(actor.Subject, MsgRevokeAPIKey, "%s", key.Name)
				return nil
			})
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) keyPrincipal(ctx context.Context, id, epoch string) (Principal, error) {
	key, revision, err := store.Load[apiKey](ctx, s.Store, apiKeyPrefix+id)
	if err == nil && (revision == 0 || key.Epoch != epoch) {
		err = refusal("its API key is revoked")
	}
	return newPrincipal("api-key", key.Name, id, key.Roles), err
}
