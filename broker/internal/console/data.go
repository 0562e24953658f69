package console

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/qmesh/qmesh/localapi"
)

type dataPage struct {
	Logs    part[localapi.StoredLogList]
	Secrets part[localapi.StoredSecretList]
}

func showData(r *request) error {
	render(r, dataPage{
		fetch(r, "/v1/admin/logs", nil, "logs", func(list localapi.StoredLogList) string { return list.Next }),
		fetch(r, "/v1/admin/secrets", nil, "secrets", func(list localapi.StoredSecretList) string { return list.Next }),
	})
	return nil
}

func (r *request) assignment() string {
	return route("/v1/admin/secrets/{}/machines/{}", r.PathValue("id"), cmp.Or(strings.TrimSpace(r.PostForm.Get("machine")), "?"))
}

func assignSecret(r *request) (string, error) {
	return send(r, http.MethodPut, r.assignment(), none{}, "/data?done=assigned")
}

func unassignSecret(r *request) (string, error) {
	return send(r, http.MethodDelete, r.assignment(), none{}, "/data?done=removed")
}
