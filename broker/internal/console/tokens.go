package console

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

type tokensPage struct {
	Tokens   part[localapi.ProvisionTokenList]
	Revealed *localapi.ProvisionToken
	// TokenRoles lacks those with an admin right, which a token never gives.
	Roles, TokenRoles []string
}

func showTokens(r *request) error {
	tokens := fetch(r, "/v1/admin/provision-tokens", nil, "after", func(list localapi.ProvisionTokenList) string { return list.Next })
	roles := r.Admin.Registry.Roles()
	plain := slices.DeleteFunc(roles.Names(), func(name string) bool { return roles.GiveAdminRights([]string{name}) })
	render(r, tokensPage{tokens, r.revealed, roles.Names(), plain})
	return nil
}

func reveal[In any](r *request, target string, order In) (string, error) {
	token, err := ask[localapi.ProvisionToken](r, http.MethodPost, target, order)
	if err == nil {
		r.revealed = &token
	}
	return "", err
}

func createToken(r *request) (_ string, err error) {
	order := localapi.ProvisionTokenOrder{Roles: r.PostForm["role"], Approve: r.PostForm.Has("approve")}
	order.Note = r.field("note")
	if order.Labels, err = r.givenLabels(); err != nil {
		return "", err
	}
	if order.ExpiresIn, err = r.lifetime(); err != nil {
		return "", err
	}
	if count := r.field("max_uses"); count != "" {
		if order.MaxUses, err = strconv.Atoi(count); err != nil || order.MaxUses < 1 {
			return "", protocol.Errorf(protocol.InvalidRequest, "the count of machines must be a number from 1").WithHint("leave it blank for any number")
		}
	}
	return reveal(r, "/v1/admin/provision-tokens", order)
}

func createInvite(r *request) (_ string, err error) {
	order := localapi.NewInvite{Name: r.field("name"), Roles: r.PostForm["role"], Replace: r.PostForm.Has("replace")}
	if order.Labels, err = r.givenLabels(); err != nil {
		return "", err
	}
	if order.ExpiresIn, err = r.lifetime(); err != nil {
		return "", err
	}
	return reveal(r, "/v1/admin/invites", order)
}

// lifetime is zero if the form gives none.
func (r *request) lifetime() (life protocol.Duration, err error) {
	if text := r.field("expires_in"); text != "" {
		if err := life.UnmarshalText([]byte(text)); err != nil {
			return 0, protocol.Errorf(protocol.InvalidRequest, "%v", err)
		}
	}
	return life, nil
}
