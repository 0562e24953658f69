package console

import (
	"net/http"
	"strings"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

type tokensPage struct {
	Tokens   part[localapi.ProvisionTokenList]
	Revealed *localapi.ProvisionToken
	Roles    []string
}

func showTokens(r *request) error {
	tokens := fetch(r, "/v1/admin/provision-tokens", nil, "after", func(list localapi.ProvisionTokenList) string { return list.Next })
	render(r, tokensPage{tokens, r.revealed, r.definedRoles()})
	return nil
}

func reveal[In any](r *request, target string, order In) (string, error) {
	token, err := ask[localapi.ProvisionToken](r, http.MethodPost, target, order)
	if err == nil {
		r.revealed = &token
	}
	return "", err
}

func createToken(r *request) (string, error) {
	return reveal(r, "/v1/admin/provision-tokens", localapi.NewProvisionToken{Note: strings.TrimSpace(r.PostForm.Get("note"))})
}

func createInvite(r *request) (string, error) {
	order := localapi.NewInvite{Name: strings.TrimSpace(r.PostForm.Get("name")), Roles: r.PostForm["role"], Replace: r.PostForm.Has("replace")}
	if err := order.ExpiresIn.UnmarshalText([]byte(r.PostForm.Get("expires_in"))); err != nil {
		return "", protocol.Errorf(protocol.InvalidRequest, "%v", err)
	}
	return reveal(r, "/v1/admin/invites", order)
}
