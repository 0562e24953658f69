package console

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// request is one to the console.
type request struct {
	*Config
	*http.Request
	w        http.ResponseWriter
	visit    *signin.Visit
	template string
	frame    frame
	// revealed is a token that was just made, and is shown this once.
	revealed *localapi.ProvisionToken
	// revoked is an operator who was just revoked, and whose tokens or keys still work.
	revoked *localapi.Revocation
}

// resume reports whether there is a session, and answers if not.
func (r *request) resume() bool {
	cookie, shown := web.Cookie(r.Request, web.SessionCookie)
	if !shown && r.Method == http.MethodGet && r.Header.Get(liveHeader) == "" {
		r.redirect("/login?next=" + url.QueryEscape(r.URL.RequestURI()))
		return false
	}
	var err error = signin.ErrRefused
	if shown {
		r.visit, err = r.SignIn.Resume(r.Context(), r.Visitor(r.Request), cookie)
	}
	if err != nil {
		r.fail(err)
		r.template, r.frame.Title = "ended", "Signed out"
		render(r, ended{errors.Is(err, protocol.Unauthenticated), r.returnPath()})
		return false
	}
	r.frame.holds = func(right string) bool { return r.Admin.Registry.Roles().Holds(r.visit.Party, right) == nil }
	r.frame.User, r.frame.Roles = r.visit.Name, r.visit.Party.Roles
	if r.visit.Cookie != "" {
		r.SetCookie(r.w, web.SessionCookie, r.visit.Cookie)
	}
	return true
}

type ended struct {
	Refused bool
	Next    string
}

func (r *request) returnPath() string {
	if r.Method == http.MethodGet {
		return r.URL.RequestURI()
	}
	return "/"
}

// issueCSRF copies the cookie's token into the page. Only a page load replaces one that no longer holds.
func (r *request) issueCSRF(load bool) (err error) {
	held, _ := web.Cookie(r.Request, web.CSRFCookie)
	r.frame.CSRF = held
	if !load {
		return nil
	}
	r.frame.CSRF, err = r.visit.CSRF(r.Context(), held)
	if err == nil && r.frame.CSRF != held {
		r.SetCookie(r.w, web.CSRFCookie, r.frame.CSRF)
	}
	return err
}

// redirect takes a path of the console.
func (r *request) redirect(path string) {
	r.w.Header().Set("Location", r.PublicURL+path)
	r.w.WriteHeader(http.StatusSeeOther)
}

// fail keeps the first fault for the page to show.
func (r *request) fail(err error) {
	if err != nil && r.frame.Fault == nil {
		r.frame.Fault = r.explain(err)
	}
}

func (r *request) query(name string) string {
	return strings.TrimSpace(r.URL.Query().Get(name))
}

func (r *request) field(name string) string { return strings.TrimSpace(r.PostForm.Get(name)) }

// roles returns the ticked ones, and never nil.
func (r *request) roles() []string { return append([]string{}, r.PostForm["role"]...) }
