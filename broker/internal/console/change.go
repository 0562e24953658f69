package console

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// maxSelected bounds the machines of one change.
const maxSelected = 1000

// change is one that can be made to many machines at once.
type change struct {
	Name, Right string
	// Verb stands before the count, as in "Approve 3 machines", and Skipped after that of those which it is not for.
	Verb, Skipped string
	done          string
	fits          func(localapi.Machine) bool
	// prepare reads the form, so that a fault in it changes no machine, and returns what changes one.
	prepare func(*request) (apply func(id string) error, err error)
}

var changes = []change{
	{"approve", protocol.MsgAdminApprove, "Approve", "not waiting", "approved", waits, prepareApproval},
	{"roles", protocol.MsgAdminSetRoles, "Set the roles of", "revoked", "roles", lives, prepareRoles},
	{"labels", registry.MsgSetLabels, "Label", "revoked", "labels", lives, prepareLabels},
	{"revoke", protocol.MsgAdminRevoke, "Revoke", "revoked already", "revoked", lives, prepareRevocation},
}

func waits(m localapi.Machine) bool {
	return m.Status == protocol.StatusPending.String() || m.Status == protocol.StatusExpired.String()
}

func lives(m localapi.Machine) bool { return m.Status != protocol.StatusRevoked.String() }

func (r *request) change() (change, error) {
	name := cmp.Or(r.FormValue("change"), "approve")
	if at := slices.IndexFunc(changes, func(c change) bool { return c.Name == name }); at >= 0 {
		return changes[at], nil
	}
	return change{}, protocol.Errorf(protocol.InvalidRequest, "there is no such change").WithHint("pick one under the list of machines")
}

type changePage struct {
	change
	Filter   machineFilter
	Machines []localapi.Machine
	LeftOut  int
	Roles    roleChoice
	// Typed and Removed are what a refused form had.
	Typed   labelFields
	Removed string
}

// showChange counts the machines and asks. Its form has their IDs, so one that comes to match meanwhile stays as it is.
func showChange(r *request) (err error) {
	page := changePage{Filter: r.machineFilter(), Roles: newRoleChoice(r.definedRoles(), r.roles())}
	page.Typed, page.Removed = labelFields{r.field("site"), r.field("labels")}, r.field("remove")
	if page.change, err = r.change(); err != nil {
		return err
	}
	if !r.frame.May(page.Right) {
		return protocol.Errorf(protocol.NotAllowed, "%s", lacking(page.Right)).WithHint("an admin can give you another role, under Operators")
	}
	selected, err := r.selection(page.Filter)
	if err != nil {
		return err
	}
	page.Machines = slices.DeleteFunc(slices.Clone(selected), func(m localapi.Machine) bool { return !page.fits(m) })
	page.LeftOut = len(selected) - len(page.Machines)
	render(r, page)
	return nil
}

// selection returns the machines that are ticked, or all that match the filter.
func (r *request) selection(filter machineFilter) (machines []localapi.Machine, err error) {
	if r.Form.Has("all") {
		query := filter.Fields()
		query.Set("limit", strconv.Itoa(maxSelected))
		list, err := get[localapi.MachineList](r, "/v1/admin/machines?"+query.Encode())
		if err == nil && list.Next != "" {
			err = protocol.Errorf(protocol.TooLarge, "more than %d machines match", maxSelected).WithHint("narrow the filter, and change them in parts")
		}
		return list.Machines, err
	}
	ids, err := ticked(r.Form)
	for _, id := range ids {
		m, err := get[localapi.Machine](r, route(machineRoute, id))
		if err != nil {
			return nil, err
		}
		machines = append(machines, m)
	}
	return machines, err
}

func ticked(form url.Values) ([]string, error) {
	if count := len(form["machine"]); count == 0 || count > maxSelected {
		return nil, protocol.Errorf(protocol.InvalidRequest, "select from 1 to %d machines", maxSelected).WithHint("tick the box beside each")
	}
	return form["machine"], nil
}

// changeMany goes on past a machine that is refused.
func changeMany(r *request) (string, error) {
	c, unknown := r.change()
	ids, err := ticked(r.PostForm)
	if err = cmp.Or(unknown, err); err != nil {
		return "", err
	}
	apply, err := c.prepare(r)
	if err != nil {
		return "", err
	}
	var refused []*protocol.Error
	for _, id := range ids {
		if err := apply(id); err != nil {
			refused = append(refused, protocol.AsError(err))
		}
	}
	if refused != nil {
		return "", protocol.Errorf(refused[0].Code, "changed %d of %d; %s", len(ids)-len(refused), len(ids), refused[0].Message).
			WithHint("open each of the others to change it there")
	}
	query := r.machineFilter().Fields()
	query.Set("done", c.done)
	return "/machines?" + query.Encode(), nil
}

// prepareApproval leaves each machine its roles if none is ticked, and its labels beside those that are given.
func prepareApproval(r *request) (func(string) error, error) {
	given, err := r.givenLabels()
	return func(id string) error {
		approval := localapi.Approval{Roles: r.PostForm["role"]}
		if given != nil {
			m, err := get[localapi.Machine](r, route(machineRoute, id))
			if err != nil {
				return err
			}
			approval.Labels = overlay(m.Labels, given)
		}
		_, err := ask[none](r, http.MethodPost, route(machineRoute+"/approve", id), approval)
		return err
	}, err
}

func prepareRoles(r *request) (func(string) error, error) {
	return func(id string) error {
		_, err := ask[none](r, http.MethodPut, route(machineRoute+"/roles", id), localapi.RoleAssignment{Roles: r.roles()})
		return err
	}, nil
}

func prepareLabels(r *request) (func(string) error, error) {
	given, err := r.givenLabels()
	removed := words(strings.ToLower(r.field("remove")))
	for _, key := range removed {
		err = cmp.Or(err, protocol.CheckName("key", key))
	}
	if err == nil && len(given)+len(removed) == 0 {
		err = protocol.Errorf(protocol.InvalidRequest, "no label is given").WithHint("fill in a site, a label to set, or a key to remove")
	}
	return func(id string) error {
		m, err := get[localapi.Machine](r, route(machineRoute, id))
		if err == nil {
			maps.DeleteFunc(m.Labels, func(key, _ string) bool { return slices.Contains(removed, key) })
			_, err = ask[none](r, http.MethodPut, route(machineRoute+"/labels", id), localapi.LabelAssignment{Labels: overlay(m.Labels, given)})
		}
		return err
	}, err
}

func prepareRevocation(r *request) (func(string) error, error) {
	return r.revoke, nil
}
