package console

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// pageSize is the rows of a list.
const pageSize = "50"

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
	if load {
		if r.frame.CSRF, err = r.visit.CSRF(r.Context(), held); err == nil && r.frame.CSRF != held {
			r.SetCookie(r.w, web.CSRFCookie, r.frame.CSRF)
		}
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

// roles returns the ticked ones, and never nil.
func (r *request) roles() []string { return append([]string{}, r.PostForm["role"]...) }

// route fills each {} with a name.
func route(pattern string, names ...string) string {
	for _, name := range names {
		pattern = strings.Replace(pattern, "{}", url.PathEscape(name), 1)
	}
	return pattern
}

// answer takes the admin API's.
type answer struct {
	bytes.Buffer
	header http.Header
}

func (a *answer) Header() http.Header { return a.header }
func (a *answer) WriteHeader(int)     {}

type none = struct{}

// ask makes a request to the admin API as the operator.
func ask[Out, In any](r *request, method, target string, in In) (out Out, err error) {
	req, err := http.NewRequestWithContext(r.Context(), method, target, bytes.NewReader(server.EncodeJSON(in)))
	if err != nil {
		return out, err
	}
	a := &answer{header: make(http.Header)}
	if err := r.Admin.Serve(a, req, admin.Caller{Actor: r.visit.Actor}); err != nil || a.Len() == 0 {
		return out, err
	}
	if a.header.Get(localapi.HeaderError) != "" {
		failure := new(localapi.Error)
		return out, errors.Join(json.Unmarshal(a.Bytes(), failure), failure)
	}
	return out, json.Unmarshal(a.Bytes(), &out)
}

func get[Out any](r *request, target string) (Out, error) {
	return ask[Out](r, http.MethodGet, target, none{})
}

// send returns next, for an action that needs no more of the answer.
func send[In any](r *request, method, target string, in In, next string) (string, error) {
	_, err := ask[none](r, method, target, in)
	return next, err
}

func deleting(pattern, next string) action {
	return func(r *request) (string, error) {
		return send(r, http.MethodDelete, route(pattern, r.PathValue("id")), none{}, next)
	}
}

// part is a list on a page, which an operator may lack the right to see.
type part[T any] struct {
	List  T
	Fault *localapi.Error
	// First and Next lead to other pages of it, if there are any.
	First, Next string
}

// fetch gets one page of a list. The page's query has the list's cursor under the given name.
func fetch[T any](r *request, path string, query url.Values, cursor string, next func(T) string) (p part[T]) {
	if query == nil {
		query = make(url.Values)
	}
	query.Set("limit", pageSize)
	query.Set("after", r.query(cursor))
	var err error
	if p.List, err = get[T](r, path+"?"+query.Encode()); err != nil {
		p.Fault = r.explain(err)
	}
	own, page := r.URL.Query(), "/"+r.frame.Section+"?"
	own.Del("done")
	if own.Get(cursor) != "" {
		own.Del(cursor)
		p.First = page + own.Encode()
	}
	own.Set(cursor, next(p.List))
	if own.Get(cursor) != "" {
		p.Next = page + own.Encode()
	}
	return p
}
