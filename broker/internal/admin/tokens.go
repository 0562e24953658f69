package admin

import (
	"cmp"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

func (s *Service) createToken(x *exchange) error {
	order, err := readTokenOrder(x)
	if err != nil {
		return err
	}
	secret, token, err := s.Registry.CreateToken(x.context(), x.caller.Actor, registry.TokenOrder{
		Note: order.Note, Roles: order.Roles, Labels: order.Labels, Approve: order.Approve, Lifetime: time.Duration(order.ExpiresIn), MaxUses: order.MaxUses,
	})
	return s.replyToken(x, secret, token, err)
}

// readTokenOrder reads the lifetime as a long one, and takes no zero for "without limit", which nobody who writes one means.
func readTokenOrder(x *exchange) (order localapi.ProvisionTokenOrder, err error) {
	body, err := x.body()
	if err != nil {
		return order, err
	}
	if order, err = server.DecodeJSON[localapi.ProvisionTokenOrder](body); err != nil {
		return order, err
	}
	given, err := server.DecodeJSON[struct {
		localapi.ProvisionTokenOrder
		ExpiresIn *protocol.LongDuration `json:"expires_in"`
		MaxUses   *int                   `json:"max_uses"`
	}](body)
	if err == nil && (given.ExpiresIn != nil && order.ExpiresIn == 0 || given.MaxUses != nil && order.MaxUses == 0) {
		err = protocol.Errorf(protocol.InvalidRequest, `"expires_in" and "max_uses" must be above zero`).WithHint("for no limit, leave one out")
	}
	return order, err
}

func (s *Service) createInvite(x *exchange) error {
	order, err := readInvite(x)
	if err != nil {
		return err
	}
	life := cmp.Or(time.Duration(order.ExpiresIn), 24*time.Hour)
	secret, token, err := s.Registry.CreateInvite(x.context(), x.caller.Actor, order.Name, registry.Approval{Roles: order.Roles, Labels: order.Labels, Replace: order.Replace}, life)
	return s.replyToken(x, secret, token, err)
}

// readInvite also reads the lifetime as a long one, which the released type of its field cannot say.
func readInvite(x *exchange) (order localapi.NewInvite, err error) {
	body, err := x.body()
	if err != nil {
		return order, err
	}
	if order, err = server.DecodeJSON[localapi.NewInvite](body); err != nil {
		return order, err
	}
	_, err = server.DecodeJSON[struct {
		localapi.NewInvite
		ExpiresIn protocol.LongDuration `json:"expires_in"`
	}](body)
	return order, err
}

func (s *Service) replyToken(x *exchange, secret string, token *registry.Token, err error) error {
	if err != nil {
		return err
	}
	created, join := s.describeToken(token), s.CurrentJoin()
	join.Token = secret
	created.Token, created.Join, created.Warning = secret, join.Link(), join.Warning
	return reply(x, created)
}

func (s *Service) listTokens(x *exchange) error {
	limit, err := x.limit()
	if err != nil {
		return err
	}
	after := x.query("after")
	tokens := slices.DeleteFunc(s.Registry.Tokens(), func(token *registry.Token) bool {
		return token.ID <= after || token.UsedBy != "" || token.Expired(time.Now())
	})
	list := localapi.ProvisionTokenList{Tokens: []localapi.ProvisionToken{}}
	tokens, list.Next = page(tokens, limit, func(token *registry.Token) string { return token.ID })
	for _, token := range tokens {
		list.Tokens = append(list.Tokens, s.describeToken(token))
	}
	return reply(x, list)
}

func (s *Service) describeToken(token *registry.Token) localapi.ProvisionToken {
	described := localapi.ProvisionToken{
		ID: token.ID, Note: token.Note, Source: "api", Pending: s.Registry.Waiting(token.ID),
		CreatedBy: token.Maker().Name, CreatedAt: token.CreatedAt.UTC().Truncate(time.Second),
	}
	if token.Configured {
		described.Source = "config"
	}
	if invite := token.Invite; invite != nil {
		described.Source, described.Machine, described.Roles, described.Labels = "invite", invite.Name, invite.Roles, invite.Labels
	}
	if terms := token.Terms; terms != nil {
		described.Roles, described.Labels, described.Approve, described.ApproveOff = terms.Roles, terms.Labels, terms.Approve, terms.ApproveOff
		described.MaxUses, described.Uses, described.Ended = terms.MaxUses, terms.Uses, token.Ended(time.Now())
		described.WithheldRoles = terms.Withheld(s.Registry.Roles())
	}
	if !token.ExpiresAt.IsZero() {
		described.ExpiresAt = new(token.ExpiresAt.UTC().Truncate(time.Second))
	}
	return described
}

func (s *Service) revokeToken(x *exchange) error {
	return noContent(x, s.Registry.RevokeToken(x.context(), x.caller.Actor, x.request.PathValue("id")))
}

func (s *Service) createAuthToken(x *exchange) error {
	if _, err := readJSON[struct{}](x); err != nil {
		return err
	}
	token, expires, err := s.Registry.CreateAuthToken(x.context(), x.caller.Actor)
	if err != nil {
		return err
	}
	return reply(x, localapi.AuthToken{Token: token, ExpiresAt: expires.UTC().Truncate(time.Second)})
}
