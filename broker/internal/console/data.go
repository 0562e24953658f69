package console

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const secretWhereRoute = "/v1/admin/secrets/{}/where"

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

func showLog(r *request) error {
	log := fetch(r, route("/v1/admin/logs/{}", r.PathValue("id")), nil, "after", func(log localapi.LogProgress) string { return log.Next })
	if log.Fault != nil {
		return log.Fault
	}
	slices.SortFunc(log.List.Progress, func(a, b localapi.ReaderProgress) int {
		return cmp.Or(cmp.Compare(b.Behind, a.Behind), cmp.Compare(a.Machine, b.Machine))
	})
	r.frame.Title = log.List.Name
	render(r, log)
	return nil
}

func assignSecretWhere(r *request) (string, error) {
	where, err := protocol.ParseSelector(r.field("where"))
	if err != nil {
		return "", err
	}
	return send(r, http.MethodPut, route(secretWhereRoute, r.PathValue("id")), localapi.SecretSelection{Where: where}, "/data?done=assigned")
}

func (r *request) assignment() string {
	return route("/v1/admin/secrets/{}/machines/{}", r.PathValue("id"), cmp.Or(r.field("machine"), "?"))
}

func assignSecret(r *request) (string, error) {
	return send(r, http.MethodPut, r.assignment(), none{}, "/data?done=assigned")
}

func unassignSecret(r *request) (string, error) {
	return send(r, http.MethodDelete, r.assignment(), none{}, "/data?done=removed")
}
