package console

import (
	"net/http"
	"net/url"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	machineRoute = "/v1/admin/machines/{}"
	// maxSelected bounds the machines of one approval.
	maxSelected = 1000
)

func (r *request) definedRoles() []string { return r.Admin.Registry.Roles().Names() }

type machinesPage struct {
	part[localapi.MachineList]
	Search, Status string
	States, Roles  []string
	// Awaited says that the search is for a machine whose code has just been approved.
	Awaited bool
}

func showMachines(r *request) error {
	page := machinesPage{Search: r.query("q"), Status: r.query("status"), Roles: r.definedRoles(), Awaited: r.query("done") == "enrolled"}
	page.States = []string{"waiting", "approved", "expiring", "cloned", "unwritable", "revoked"}
	page.part = fetch(r, "/v1/admin/machines", url.Values{"q": {page.Search}, "status": {page.Status}}, "after",
		func(list localapi.MachineList) string { return list.Next })
	if page.Fault != nil {
		return page.Fault
	}
	render(r, page)
	return nil
}

// approveMany goes on past one that is refused. With no role ticked, each machine keeps those that it has.
func approveMany(r *request) (string, error) {
	selected := r.PostForm["machine"]
	if len(selected) == 0 || len(selected) > maxSelected {
		return "", protocol.Errorf(protocol.InvalidRequest, "select from 1 to %d machines", maxSelected).WithHint("tick the box beside each")
	}
	var refused []*protocol.Error
	for _, id := range selected {
		if _, err := ask[none](r, http.MethodPost, route(machineRoute+"/approve", id), localapi.Approval{Roles: r.PostForm["role"]}); err != nil {
			refused = append(refused, protocol.AsError(err))
		}
	}
	if refused != nil {
		return "", protocol.Errorf(refused[0].Code, "approved %d of %d; %s", len(selected)-len(refused), len(selected), refused[0].Message).
			WithHint("open each of the others to approve it there")
	}
	query := r.URL.Query()
	query.Set("done", "approved")
	return "/machines?" + query.Encode(), nil
}

type machinePage struct {
	localapi.Machine
	Defined []string
	// Rival says that another machine holds its name.
	Rival   bool
	History part[localapi.AuditLog]
}

func showMachine(r *request) error {
	m, err := get[localapi.Machine](r, route(machineRoute, r.PathValue("id")))
	if err != nil {
		return err
	}
	r.frame.Self = route("/machines/{}", m.ID)
	holder := r.Admin.Registry.Rival(m.Name, "")
	page := machinePage{Machine: m, Defined: r.definedRoles(), Rival: holder != "" && holder != m.ID}
	page.History = fetch(r, "/v1/admin/audit", url.Values{"machine": {m.ID}, "order": {"newest"}, "since": {m.CreatedAt.Format(time.RFC3339)}}, "",
		func(localapi.AuditLog) string { return "" })
	r.frame.Title = m.Name
	render(r, page)
	return nil
}

func (r *request) backToMachine(done string) string {
	return route("/machines/{}?done=", r.PathValue("id")) + done
}

func approveMachine(r *request) (string, error) {
	approval := localapi.Approval{Roles: r.roles(), Replace: r.PostForm.Has("replace")}
	return send(r, http.MethodPost, route(machineRoute+"/approve", r.PathValue("id")), approval, r.backToMachine("approved"))
}

func setMachineRoles(r *request) (string, error) {
	return send(r, http.MethodPut, route(machineRoute+"/roles", r.PathValue("id")), localapi.RoleAssignment{Roles: r.roles()}, r.backToMachine("roles"))
}

func revokeMachine(r *request) (string, error) {
	return send(r, http.MethodPost, route(machineRoute+"/revoke", r.PathValue("id")), none{}, r.backToMachine("revoked"))
}

var removeMachine = deleting(machineRoute, "/machines?done=removed")
