package server

import (
	"net/url"
	"strings"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// access says who may use a route.
type access int

const (
	anyone  access = iota // a login is not looked at
	anyApp                // a login, if one is shown, must be valid
	calling               // anyApp, for a call: an error has a request ID too
	loggedIn
	privileged
)

// route's pattern is a method or ANY, and a path in which {x} takes one segment and a final /... takes the rest.
type route struct {
	pattern string
	access  access
	serve   func(*exchange) error
}

func (s *Server) routeTable() []route {
	return []route{
		{"ANY /v1/to/{target}/{message}/...", calling, s.call},
		{"GET /v1/devices/{name}/next", anyApp, s.next},
		{"POST /v1/requests/{id}/reply", anyApp, s.reply},
		{"POST /v1/requests/{id}/ack", anyApp, s.ack},
		{"ANY /v1/all/{target}/{message}/...", calling, s.callAll},
		{"POST /v1/tcp/{target}/{message}", calling, s.tcp},
		{"GET /v1/frames", anyApp, s.frames},
		{"GET /v1/frames/bodies/{name}", anyApp, s.fetchBody},
		{"GET /v1/mesh/devices", anyApp, s.discover},
		{"GET /v1/ping/{machine}", anyApp, s.ping},
		{"GET /v1/events", anyApp, s.events},
		{"POST /v1/logs/{log}/changes", anyApp, s.appendChange},
		{"GET /v1/logs/{log}/changes", anyApp, s.readChanges},
		{"GET /v1/logs/{log}/heads", anyApp, s.heads},
		{"GET /v1/logs", anyApp, s.listLogs},
		{"DELETE /v1/logs/{log}", privileged, s.forgetLog},
		{"PUT /v1/secrets/{name}", anyApp, s.putSecret},
		{"GET /v1/secrets/{name}", anyApp, s.getSecret},
		{"GET /v1/accounts", anyApp, s.listAccounts},
		{"POST /v1/accounts", anyone, withJSON(s.createAccount)},
		{"POST /v1/accounts/challenge", anyone, withJSON(s.challenge)},
		{"POST /v1/accounts/login", anyone, withJSON(s.login)},
		{"POST /v1/accounts/password", anyone, withJSON(s.changePassword)},
		{"POST /v1/accounts/logout", loggedIn, s.logout},
		{"GET /v1/accounts/status", loggedIn, s.accountStatus},
		{"DELETE /v1/accounts/{name}", anyApp, s.removeAccount},
		{"GET /v1/openapi.yaml", anyone, s.openAPI},
		{"GET /v1/devices", anyApp, s.listDevices},
		{"PUT /v1/devices/{name}", anyApp, s.putDevice},
		{"DELETE /v1/devices/{name}", anyApp, s.deleteDevice},
		{"GET /v1/status", anyone, s.status},
		{"GET /v1/health", anyone, s.health},
		{"GET /v1/doctor", anyApp, s.doctor},
		{"POST /v1/up", privileged, s.up},
		{"POST /v1/self-authorize", privileged, s.selfAuthorize},
		{"POST /v1/renew", privileged, s.renew},
		{"POST /v1/reset", privileged, s.reset},
		{"ANY /v1/admin/...", privileged, s.administer},
	}
}

func (s *Server) route(x *exchange) error {
	method, target := x.request.Method, x.request.Target
	other := ""
	for _, r := range s.routes {
		wanted, pattern, _ := strings.Cut(r.pattern, " ")
		switch matches, err := x.match(pattern); {
		case err != nil:
			return err
		case !matches:
		case wanted != "ANY" && wanted != method && (wanted != "GET" || method != "HEAD" || strings.Contains(pattern, "{")):
			other = wanted
		default:
			if r.access == calling {
				x.requestID = s.newRequestID()
			}
			if err := s.admit(x, r.access); err != nil {
				return err
			}
			return r.serve(x)
		}
	}
	path, _, _ := strings.Cut(target, "?")
	switch {
	case other != "":
		return protocol.Errorf(protocol.InvalidRequest, "the method %.20s does not apply to %.100s", method, path).WithHint("try %s", other)
	case strings.HasPrefix(path+"/", "/v1/to/"):
		return protocol.Errorf(protocol.InvalidRequest, "the message type is missing").WithHint("a call goes to /v1/to/TARGET/MESSAGE")
	}
	return protocol.Errorf(protocol.NotFound, "there is no route %.100s", path).WithHint("a call goes to /v1/to/TARGET/MESSAGE")
}

func (s *Server) admit(x *exchange, needs access) (err error) {
	switch token := x.request.Header.Get(localapi.HeaderToken); {
	case needs == privileged && x.app.Container:
		return protocol.Errorf(protocol.NotAllowed, "nobody is privileged on the container socket").WithHint("do this on the host, as root")
	case needs == privileged && !x.app.Privileged:
		return protocol.Errorf(protocol.NotAllowed, "only root and the sidecar's own user may do this").WithHint("run the command with sudo")
	case needs == loggedIn && token == "":
		return protocol.Errorf(protocol.Unauthenticated, "there is no login").WithHint("run: qmesh account login NAME")
	case token != "" && needs != anyone && needs != privileged:
		x.app.Login, err = s.backend.Accounts.Authenticate(token)
	}
	return err
}

// match compares the target as it was sent, so that nothing in a call's path is decoded or cleaned.
func (x *exchange) match(pattern string) (bool, error) {
	target, params := x.request.Target, x.params[:0]
	for pattern != "" && pattern != "/..." {
		if !strings.HasPrefix(target, "/") {
			return false, nil
		}
		var wanted, segment string
		wanted, pattern = cutSegment(pattern)
		segment, target = cutSegment(target)
		switch {
		case wanted[0] == '{':
			params = append(params, segment)
		case wanted != segment:
			return false, nil
		}
	}
	x.rest = target
	if pattern == "" && strings.HasPrefix(target, "/") {
		return false, nil
	}
	for i, param := range params {
		var err error
		if params[i], err = url.PathUnescape(param); err != nil {
			return false, protocol.Errorf(protocol.InvalidRequest, "the path has a malformed %% escape in %.80q", param)
		}
	}
	return true, nil
}

// cutSegment splits "/a/b?c" into "a" and "/b?c".
func cutSegment(path string) (segment, rest string) {
	end := strings.IndexAny(path[1:], "/?") + 1
	if end == 0 {
		end = len(path)
	}
	return path[1:end], path[end:]
}
