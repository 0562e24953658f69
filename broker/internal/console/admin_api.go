package console

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
)

// pageSize is the rows of a list.
const pageSize = "50"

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

func (a *answer) WriteHeader(int) {}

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
	if r.Method == http.MethodGet { // an action's path is no page
		page = r.URL.EscapedPath() + "?"
	}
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
