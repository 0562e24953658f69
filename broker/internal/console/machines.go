package console

import (
	"net/url"
	"slices"

	"github.com/qmesh/qmesh/localapi"
)

func (r *request) definedRoles() []string { return r.Admin.Registry.Roles().Names() }

// machineFilter narrows the list of machines. It travels with a change to many, which leads back to the same list.
type machineFilter struct{ Search, Where, Status, Online string }

func (r *request) machineFilter() machineFilter {
	return machineFilter{r.query("q"), r.query("where"), r.query("status"), r.query("online")}
}

// Fields returns those that are set.
func (f machineFilter) Fields() url.Values {
	return filled(url.Values{"q": {f.Search}, "where": {f.Where}, "status": {f.Status}, "online": {f.Online}})
}

// On returns a path with the filter as its query.
func (f machineFilter) On(path string) string {
	return (&url.URL{Path: path, RawQuery: f.Fields().Encode()}).String()
}

type machinesPage struct {
	part[localapi.MachineList]
	machineFilter
	States []string
	// Changes says that the operator may make some change to many.
	Changes bool
	// Awaited says that the search is for a machine whose code has just been approved.
	Awaited bool
}

func showMachines(r *request) error {
	page := machinesPage{machineFilter: r.machineFilter(), Awaited: r.query("done") == "enrolled"}
	page.States = []string{"waiting", "approved", "offline", "expiring", "cloned", "unwritable", "revoked"}
	page.Changes = slices.ContainsFunc(changes, func(c change) bool { return r.frame.May(c.Right) })
	page.part = fetch(r, "/v1/admin/machines", page.Fields(), "after", func(list localapi.MachineList) string { return list.Next })
	return renderFiltered(r, page, page.Fault)
}
