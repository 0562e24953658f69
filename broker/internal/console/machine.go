package console

import (
	"net/http"
	"net/url"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const machineRoute = "/v1/admin/machines/{}"

type machinePage struct {
	localapi.Machine
	Defined []string
	// Rival says that another machine holds its name. Offered are its labels, over those that it would inherit from that one.
	Rival    bool
	Offered  protocol.Labels
	Question question
	History  part[localapi.AuditLog]
}

// question is whether the machine may make a call.
type question struct {
	To, Message string
	Answer      *localapi.Explanation
	Fault       *localapi.Error
}

func showMachine(r *request) error {
	m, err := get[localapi.Machine](r, route(machineRoute, r.PathValue("id")))
	if err != nil {
		return err
	}
	r.frame.Self = route("/machines/{}", m.ID)
	page := machinePage{Machine: m, Defined: r.definedRoles(), Offered: m.Labels, Question: r.question(m.ID)}
	if holder := r.Admin.Registry.Machine(r.Admin.Registry.Rival(m.Name, "")); holder != nil && holder.ID != m.ID {
		page.Rival, page.Offered = true, overlay(holder.Labels, m.Labels)
	}
	page.History = fetch(r, "/v1/admin/audit", url.Values{"machine": {m.ID}, "order": {"newest"}, "since": {m.CreatedAt.Format(time.RFC3339)}}, "",
		func(localapi.AuditLog) string { return "" })
	r.frame.Title = m.Name
	render(r, page)
	return nil
}

func (r *request) question(from string) question {
	q := question{To: r.query("to"), Message: r.query("message")}
	if q.To == "" {
		return q
	}
	answer, err := get[localapi.Explanation](r, "/v1/admin/explain?"+url.Values{"from": {from}, "to": {q.To}, "message": {q.Message}}.Encode())
	if err != nil {
		q.Fault = r.explain(err)
	} else {
		q.Answer = &answer
	}
	return q
}

func (r *request) backToMachine(done string) string {
	return route("/machines/{}?done=", r.PathValue("id")) + done
}

func approveMachine(r *request) (string, error) {
	labels, err := r.labels()
	if err != nil {
		return "", err
	}
	approval := localapi.Approval{Roles: r.roles(), Labels: labels, Replace: r.PostForm.Has("replace")}
	m, err := ask[localapi.Machine](r, http.MethodPost, route(machineRoute+"/approve", r.PathValue("id")), approval)
	r.frame.Disarmed = len(m.ApproveOff) > 0
	return r.backToMachine("approved"), err
}

func setMachineRoles(r *request) (string, error) {
	return send(r, http.MethodPut, route(machineRoute+"/roles", r.PathValue("id")), localapi.RoleAssignment{Roles: r.roles()}, r.backToMachine("roles"))
}

func setMachineLabels(r *request) (string, error) {
	labels, err := r.labels()
	if err != nil {
		return "", err
	}
	return send(r, http.MethodPut, route(machineRoute+"/labels", r.PathValue("id")), localapi.LabelAssignment{Labels: labels}, r.backToMachine("labels"))
}

func renameMachine(r *request) (string, error) {
	return send(r, http.MethodPut, route(machineRoute+"/name", r.PathValue("id")), localapi.NameAssignment{Name: r.field("name")}, r.backToMachine("renamed"))
}

func revokeMachine(r *request) (string, error) {
	return r.backToMachine("revoked"), r.revoke(r.PathValue("id"))
}

func (r *request) revoke(id string) error {
	m, err := ask[localapi.Machine](r, http.MethodPost, route(machineRoute+"/revoke", id), none{})
	r.frame.Disarmed = r.frame.Disarmed || len(m.ApproveOff) > 0
	return err
}

var removeMachine = deleting(machineRoute, "/machines?done=removed")
