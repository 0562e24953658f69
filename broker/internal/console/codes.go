package console

import (
	"net/http"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// code is the one that was typed or linked. A link only shows what the code stands for: approving takes a click.
func (r *request) code() string { return strings.Trim(r.FormValue("user_code"), " ./") }

type applicantPage struct {
	Code        string
	Join        admin.Join
	Applicant   *localapi.Applicant
	Roles, Held []string
	Labels      protocol.Labels // of the machine that has its name
	Waiting     localapi.ApplicantList
}

func showApplicant(r *request) error {
	page := applicantPage{Code: r.code(), Join: r.Admin.CurrentJoin(), Roles: r.definedRoles()}
	r.frame.Self = web.EnrolPath // a page that keeps itself up to date must not go on guessing a wrong code
	if page.Code != "" {
		applicant, err := get[localapi.Applicant](r, route("/v1/admin/codes/{}", page.Code))
		r.fail(err)
		if err == nil {
			page.Applicant = &applicant
		}
		if holder := r.Admin.Registry.Machine(applicant.Holder); holder != nil {
			page.Held, page.Labels = holder.Roles, holder.Labels
		}
	}
	if page.Applicant == nil {
		page.Waiting = r.applicants()
	}
	render(r, page)
	return nil
}

// applicants returns the machines that wait with a code, if the operator may approve any.
func (r *request) applicants() (list localapi.ApplicantList) {
	if r.frame.Opens("enrol") {
		var err error
		list, err = get[localapi.ApplicantList](r, "/v1/admin/codes?limit="+pageSize)
		r.fail(err)
	}
	return list
}

func decideApplicant(r *request) (string, error) {
	if r.PostForm.Get("decision") != "approve" {
		return send(r, http.MethodPost, route("/v1/admin/codes/{}/deny", r.code()), none{}, web.EnrolPath+"?done=denied")
	}
	labels, err := r.labels()
	if err != nil {
		return "", err
	}
	admission := localapi.Admission{Roles: r.roles(), Labels: labels, Replace: r.PostForm.Has("replace")}
	applicant, err := ask[localapi.Applicant](r, http.MethodPost, route("/v1/admin/codes/{}/approve", r.code()), admission)
	if !r.frame.Opens("machines") {
		return web.EnrolPath + "?done=enrolled", err
	}
	return "/machines?done=enrolled&q=" + applicant.Name, err
}

type loginPage struct {
	Code    string
	Request *signin.LoginRequest
}

func showLoginRequest(r *request) error {
	page := loginPage{Code: r.code()}
	if page.Code != "" {
		asking, err := r.visit.LoginRequest(r.Context(), page.Code)
		r.fail(err)
		if err == nil {
			page.Request = &asking
		}
	}
	render(r, page)
	return nil
}

func decideLogin(r *request) (string, error) {
	approve, done := r.PostForm.Get("decision") == "approve", "denied"
	if approve {
		done = "login"
	}
	return web.LoginCodePath + "?done=" + done, r.visit.DecideLogin(r.Context(), r.code(), approve)
}
