package web

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
)

const (
	maxForm  = 16 << 10
	formType = "application/x-www-form-urlencoded"
)

// endpoint reads a form from the one client, and answers in the manner of RFC 6749.
func endpoint[T any](s *Server, answer func(*http.Request, signin.Visitor) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Pragma", "no-cache")
		req.Body = http.MaxBytesReader(w, req.Body, maxForm)
		var result T
		err := readForm(req)
		if err == nil {
			err = checkClient(req)
		}
		if err == nil {
			result, err = answer(req, s.Visitor(req))
		}
		if err != nil {
			s.refuse(w, req, err)
			return
		}
		server.WriteJSON(w, http.StatusOK, result)
	}
}

func readForm(req *http.Request) error {
	switch kind, _, _ := mime.ParseMediaType(req.Header.Get("Content-Type")); {
	case req.Method != http.MethodPost:
		return oauth.InvalidRequest.With("the method must be POST")
	case kind != formType && req.ContentLength != 0 || req.ParseForm() != nil:
		return oauth.InvalidRequest.With(fmt.Sprintf("the body must be a form (%s) of at most %v", formType, protocol.Size(maxForm)))
	}
	for name, values := range req.PostForm {
		// RFC 8707 and RFC 8693 let these two repeat, and like all that are unknown here they are ignored.
		if len(values) > 1 && name != "resource" && name != "audience" {
			return oauth.InvalidRequest.With(fmt.Sprintf("the parameter %.40s comes more than once", name))
		}
	}
	return nil
}

func require(form url.Values, names ...string) error {
	for _, name := range names {
		if form.Get(name) == "" {
			return oauth.InvalidRequest.With("the parameter " + name + " is missing")
		}
	}
	return nil
}

func triesBasic(req *http.Request) bool {
	scheme, _, _ := strings.Cut(req.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Basic")
}

// checkClient looks at no secret, since the client is a public one.
func checkClient(req *http.Request) error {
	client := req.PostForm.Get("client_id")
	if triesBasic(req) && (client == "" || client == oauth.ClientID) {
		escaped, _, _ := req.BasicAuth()
		client, _ = url.QueryUnescape(escaped) // a fault leaves no name
	}
	if client != oauth.ClientID {
		return oauth.InvalidClient.With("the client_id is " + oauth.ClientID)
	}
	return nil
}

// refuse follows RFC 6749, section 5.2.
func (s *Server) refuse(w http.ResponseWriter, req *http.Request, err error) {
	status := http.StatusBadRequest
	refusal, stated := errors.AsType[*oauth.Error](err)
	switch {
	case req.Method != http.MethodPost:
		status = http.StatusMethodNotAllowed
		w.Header().Set("Allow", http.MethodPost)
	case errors.Is(err, oauth.InvalidClient) && triesBasic(req):
		status = http.StatusUnauthorized
		w.Header().Set("WWW-Authenticate", `Basic realm="qmesh"`)
	case !stated:
		failure := Public(err, s.Logger)
		refusal, status = oauth.Unavailable.With(failure.Message), failure.Code.Status()
		if status == http.StatusBadRequest {
			refusal.Code = oauth.InvalidRequest
		} else {
			w.Header().Set("Retry-After", "1")
		}
	}
	server.WriteJSON(w, status, refusal.Code.With(strings.Map(describable, refusal.Description)))
}

// describable keeps to the characters that an error_description may have.
func describable(r rune) rune {
	switch {
	case r == '"':
		return '\''
	case r == '\\' || r < ' ' || r > '~':
		return '?'
	}
	return r
}
