package admin

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// revokeUser shuts the operator out first, so that they make nothing more. If a later step fails, a repeat does the rest.
func (s *Service) revokeUser(ctx context.Context, actor registry.Actor, name string, order localapi.RevocationOrder) (r localapi.Revocation, err error) {
	if roles := s.Registry.Roles(); order.All {
		if err := cmp.Or(roles.Holds(actor.Party, registry.MsgRevokeToken), roles.Holds(actor.Party, signin.MsgRevokeAPIKey)); err != nil {
			return r, err
		}
	}
	if r.Operator, err = s.SignIn.RevokeUser(ctx, actor, name); err != nil {
		return r, err
	}
	ended, err := s.SignIn.EndMadeBy(ctx, actor, r.ID)
	if err != nil {
		return r, err
	}
	estate, err := s.SignIn.EstateOf(ctx, r.Operator)
	if err != nil {
		return r, err
	}
	r.EndedInvites, r.EndedAuthTokens = s.describeTokens(ended.Invites), ended.AuthTokens
	r.Tokens, r.APIKeys, r.All = s.describeTokens(estate.Tokens), estate.Keys, order.All
	if order.All {
		err = s.endEstate(context.WithoutCancel(ctx), actor, estate)
	}
	return r, err
}

// endEstate ends each key after what it has made, since only the key leads a repeat to that.
func (s *Service) endEstate(ctx context.Context, actor registry.Actor, estate signin.Estate) error {
	for _, token := range estate.Tokens {
		if err := s.Registry.RevokeToken(ctx, actor, token.ID); err != nil && !errors.Is(err, protocol.NotFound) {
			return err
		}
	}
	for _, key := range slices.Backward(estate.Keys) {
		if err := s.SignIn.RevokeAPIKey(ctx, actor, key.ID); err != nil && !errors.Is(err, protocol.NotFound) {
			return err
		}
	}
	return nil
}

func (s *Service) describeTokens(tokens []*registry.Token) []localapi.ProvisionToken {
	described := make([]localapi.ProvisionToken, len(tokens))
	for i, token := range tokens {
		described[i] = s.describeToken(token)
	}
	return described
}
