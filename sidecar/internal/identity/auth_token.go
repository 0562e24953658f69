package identity

import (
	"context"
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Authorize has the machine approved by an auth token that an operator has just given.
func (k *Keeper) Authorize(ctx context.Context, c *Contact, token string) error {
	if _, err := pki.HashAuthToken(token); err != nil {
		token = protocol.Clip(token, protocol.MaxNameLength) // the broker refuses it, and so audits the attempt
	}
	if _, err := c.Carry(ctx, protocol.MsgSelfAuthorize, protocol.Marshal(protocol.SelfAuthorize{Token: token})); err != nil {
		return err
	}
	k.publish(func(s *Snapshot) { s.AuthTokenFault = nil })
	return nil
}

// RedeemAuthToken sends the one from the config or "qmesh up", unless a broker has ever answered it or this Upkeep has
// tried it. It reports whether it did.
func (u *Upkeep) RedeemAuthToken(ctx context.Context, c *Contact) (sent bool, err error) {
	k, s := u.keeper, u.keeper.Current()
	token := s.Enrolment().AuthToken
	if token == "" || token == u.triedAuthToken || c.Expired() {
		return false, nil
	}
	u.triedAuthToken = token
	hash, malformed := pki.HashAuthToken(token)
	if malformed != nil || hash == s.stored.SpentAuthToken {
		return false, nil // the config and "qmesh up" refuse a malformed one
	}
	if err = k.Authorize(ctx, c, token); err != nil {
		k.publish(func(s *Snapshot) { s.AuthTokenFault = err })
	}
	if err == nil || errors.Is(err, protocol.InvalidToken) { // else it is unspent, and the next Upkeep tries again
		k.spend(hash)
	}
	return true, err
}

func (k *Keeper) spend(hash string) {
	err := k.save(func(r *record) {
		r.SpentAuthToken = hash
		if r.Up != nil {
			r.Up.AuthToken = ""
		}
	})
	if err != nil {
		k.config.Logger.Error("cannot note that the auth token is spent", "error", err)
	}
}
