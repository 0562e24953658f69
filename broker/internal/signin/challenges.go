package signin

import (
	"context"
	"crypto/ed25519"
	"strconv"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	challengeLifetime = 5 * time.Minute
	actionAPIKey      = "API key"
)

var errBadProof = oauth.InvalidGrant.With("the API key is unknown or revoked, or its proof does not hold")

func (s *Service) findKey(ctx context.Context, v Visitor, publicKey string) (public ed25519.PublicKey, id string, key apiKey, err error) {
	if err = s.proofs.allow(v.Address); err == nil {
		public, id, err = parsePublicKey(publicKey)
	}
	if err == nil {
		if key, _, err = store.Load[apiKey](ctx, s.Store, apiKeyPrefix+id); err == nil && key.Name == "" {
			err = refusal("it is unknown or revoked")
		}
	}
	return public, id, key, err
}

// Challenge returns one for a key. It carries its own end and MAC, so that asking for one stores nothing.
func (s *Service) Challenge(ctx context.Context, v Visitor, publicKey string) (oauth.Challenge, error) {
	_, id, _, err := s.findKey(ctx, v, publicKey)
	if err != nil {
		return oauth.Challenge{}, s.conceal(err, v, actionAPIKey, errBadProof)
	}
	keys, err := s.keys(ctx)
	if err != nil {
		return oauth.Challenge{}, err
	}
	nonce, end := newSecret(), strconv.FormatInt(time.Now().Add(challengeLifetime).Unix(), 10)
	challenge := strings.Join([]string{keys[0].ID, nonce, end, mac(keys[0].Challenge, id, nonce, end)}, ".")
	return oauth.Challenge{Challenge: challenge, ExpiresIn: oauth.Seconds(challengeLifetime)}, nil
}

// Prove spends a challenge on a JWT.
func (s *Service) Prove(ctx context.Context, v Visitor, publicKey, challenge, signature string) (oauth.Token, error) {
	public, id, key, err := s.findKey(ctx, v, publicKey)
	if err == nil && !pki.CheckProof(public, oauth.APIKeySubject, []byte(challenge), decodeBase64(signature)) {
		err = refusal("a wrong signature for " + key.Name)
	}
	if err == nil {
		err = s.spend(ctx, v, id, key, challenge)
	}
	if err != nil {
		return oauth.Token{}, s.conceal(err, v, actionAPIKey, errBadProof)
	}
	return s.issue(ctx, accessClaims{KeyEpoch: key.Epoch}, id, "")
}

func (s *Service) spend(ctx context.Context, v Visitor, id string, key apiKey, challenge string) error {
	parts := strings.SplitN(challenge, ".", 5)
	if len(parts) != 4 {
		return refusal("a malformed challenge for " + key.Name)
	}
	signer, _, err := s.verifier(ctx, parts[0])
	if err != nil {
		return err
	}
	end, _ := strconv.ParseInt(parts[2], 10, 64) // the MAC covers it
	if !macMatches(parts[3], signer.Challenge, id, parts[1], parts[2]) || time.Now().Unix() >= end {
		return refusal("a forged or expired challenge for " + key.Name)
	}
	_, err = change(ctx, s, challengePrefix+parts[1], func(e *edit[lapse]) error {
		e.record = lapseIn(challengeLifetime + clockSlack)
		if e.exists {
			return refusal("a used challenge for " + key.Name)
		}
		return nil
	})
	if err == nil {
		s.Audit.Count(audit.Event{Actor: newPrincipal("api-key", key.Name, id, nil).Subject, Action: actionLogin, Outcome: audit.OK, Detail: "from " + v.Address})
	}
	return err
}
