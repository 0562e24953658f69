package console

import (
	"net/url"

	"github.com/qmesh/qmesh/localapi"
)

type auditPage struct {
	part[localapi.AuditLog]
	Machine, Actor string
}

func showAudit(r *request) error {
	page := auditPage{Machine: r.query("machine"), Actor: r.query("actor")}
	page.part = fetch(r, "/v1/admin/audit", url.Values{"machine": {page.Machine}, "actor": {page.Actor}, "order": {"newest"}}, "after",
		func(log localapi.AuditLog) string { return log.Next })
	if page.Fault != nil {
		return page.Fault
	}
	render(r, page)
	return nil
}
