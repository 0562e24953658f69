package console

import (
	"net/http"
	"strings"

	"github.com/qmesh/qmesh/localapi"
)

type operatorsPage struct {
	Users    part[localapi.OperatorList]
	Keys     part[localapi.APIKeyList]
	Sessions part[localapi.SessionList]
	Roles    []string
	Own      string // the ID of this session
	Revoked  *localapi.Revocation
}

func showOperators(r *request) error {
	render(r, operatorsPage{
		fetch(r, "/v1/admin/users", nil, "users", func(list localapi.OperatorList) string { return list.Next }),
		fetch(r, "/v1/admin/api-keys", nil, "keys", func(list localapi.APIKeyList) string { return list.Next }),
		fetch(r, "/v1/admin/sessions", nil, "sessions", func(list localapi.SessionList) string { return list.Next }),
		r.definedRoles(), r.visit.ID, r.revoked,
	})
	return nil
}

func setUserRoles(r *request) (string, error) {
	target := route("/v1/admin/users/{}/roles", r.PathValue("id"))
	if r.PostForm.Has("reset") {
		return send(r, http.MethodDelete, target, none{}, "/operators?done=roles")
	}
	return send(r, http.MethodPut, target, localapi.RoleAssignment{Roles: r.roles()}, "/operators?done=roles")
}

func revokeUser(r *request) (string, error) {
	order := localapi.RevocationOrder{All: r.PostForm.Has("all")}
	revoked, err := ask[localapi.Revocation](r, http.MethodPost, route("/v1/admin/users/{}/revoke", r.PathValue("id")), order)
	if err != nil || revoked.All || len(revoked.Tokens)+len(revoked.APIKeys) == 0 {
		return "/operators?done=revoked", err
	}
	r.revoked = &revoked
	return "", nil
}

func createAPIKey(r *request) (string, error) {
	order := localapi.NewAPIKey{Name: strings.TrimSpace(r.PostForm.Get("name")), PublicKey: r.PostForm.Get("public_key"), Roles: r.roles()}
	return send(r, http.MethodPost, "/v1/admin/api-keys", order, "/operators?done=added")
}
