package console

import (
	"slices"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/protocol"
)

// menu has the sections in their order, each with the rights of which any one gives it something to show.
var menu = []struct {
	section, path string
	rights        []string
}{
	{"overview", "/", []string{protocol.MsgAdminList}},
	{"sites", "/sites", []string{protocol.MsgAdminList}},
	{"machines", "/machines", []string{protocol.MsgAdminList}},
	{"enrol", web.EnrolPath, []string{signin.MsgApproveCode}},
	{"tokens", "/tokens", []string{"admin/token/list", registry.MsgCreateToken, registry.MsgCreateInvite}},
	{"data", "/data", []string{"admin/log/list", "admin/secret/list"}},
	{"operators", "/operators", []string{"admin/user/list", "admin/session/list", "admin/api-key/list", signin.MsgCreateAPIKey}},
	{"brokers", "/brokers", []string{"admin/broker/list"}},
	{"audit", "/audit", []string{"admin/audit/list"}},
}

// Opens reports whether a section has anything for the operator.
func (f frame) Opens(section string) bool {
	for _, entry := range menu {
		if entry.section == section {
			return slices.ContainsFunc(entry.rights, f.holds)
		}
	}
	return false
}

// showHome leads an operator who may not see the overview to the first section that they may.
func showHome(r *request) error {
	if r.frame.Opens("overview") || r.frame.Fault != nil || r.Header.Get(liveHeader) != "" {
		return showOverview(r)
	}
	for _, entry := range menu {
		if r.frame.Opens(entry.section) {
			r.redirect(entry.path)
			return nil
		}
	}
	return protocol.Errorf(protocol.NotAllowed, "your roles open no page of the console; for this one, %s", lacking(protocol.MsgAdminList)).
		WithHint("an admin can give you another role, under Operators")
}
