package registry

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// authToken is stored under the token's hash.
type authToken struct {
	ExpiresAt time.Time     `cbor:"1,keyasint"`
	By        audit.Subject `cbor:"2,keyasint,omitzero"`
}

// CreateAuthToken returns a token that makes one machine an admin for a while.
func (r *Registry) CreateAuthToken(ctx context.Context, actor Actor) (token string, expires time.Time, err error) {
	token = pki.NewAuthToken()
	hash, err := pki.HashAuthToken(token)
	if err != nil {
		return "", expires, err
	}
	err = r.update(ctx, func(tx *txn) error {
		if len(tx.authTokens) >= protocol.MaxTokens {
			return protocol.Errorf(protocol.Busy, "the limit of %d unused auth tokens is reached", protocol.MaxTokens)
		}
		expires = tx.now.Add(r.config.AuthTokenLifetime)
		put(tx, authTokenPrefix+hash, authToken{ExpiresAt: expires, By: actor.Subject})
		tx.audit(actor.Subject, MsgCreateAuthToken, nil, "an auth token, good until %s", expires.UTC().Format(time.RFC3339))
		return nil
	})
	return token, expires, err
}

// SelfAuthorize spends an auth token on a temporary authorization. A refusal leaves the token unspent.
func (r *Registry) SelfAuthorize(ctx context.Context, id, token string) (*Machine, error) {
	hash, err := pki.HashAuthToken(token)
	if err != nil {
		return nil, protocol.Errorf(protocol.InvalidToken, "%v", err)
	}
	var m *Machine
	err = r.update(ctx, func(tx *txn) (err error) {
		if m, err = tx.edit(id); err != nil {
			return err
		}
		if !tx.now.Before(tx.authTokens[hash].ExpiresAt) {
			return protocol.Errorf(protocol.InvalidToken, "the auth token is wrong, used or expired")
		}
		if m.Expired(tx.now) {
			return protocol.Errorf(protocol.InvalidState, "the certificate of %s has run out, and must be renewed first", m.Name)
		}
		if holder := tx.holder(m.Name, tx.now); holder != nil && holder.ID != id {
			return protocol.Errorf(protocol.Conflict, "the name %s is held by another machine", m.Name).
				WithHint("give this machine another name, or have an admin run: qmesh admin machine approve %s --replace", id)
		}
		if err := tx.checkUnreserved(m.Name, id); err != nil {
			return err
		}
		m.AdminUntil, m.WasLetIn = tx.now.Add(r.config.TempAuthLifetime), true
		tx.delete(authTokenPrefix + hash)
		tx.putMachine(m)
		tx.audit(m.Subject(), protocol.MsgSelfAuthorize, m, "an admin until %s", m.AdminUntil.UTC().Format(time.RFC3339))
		return nil
	})
	return m, err
}
