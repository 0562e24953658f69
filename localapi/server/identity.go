package server

import (
	"net/http"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (s *Server) status(x *exchange) error {
	return x.respond(jsonResponse(http.StatusOK, s.backend.Identity.Status()))
}

// health answers 503 whatever the cause, since that is what a probe looks for. The body names the cause.
func (s *Server) health(x *exchange) error {
	type health struct {
		State localapi.State `json:"state"`
		*localapi.Error
	}
	state := s.backend.Identity.Status().State
	if err := s.backend.Identity.Health(); err != nil {
		return x.respond(jsonResponse(http.StatusServiceUnavailable, health{state, protocol.AsError(err)}))
	}
	return x.respond(jsonResponse(http.StatusOK, health{State: state}))
}

func (s *Server) doctor(x *exchange) error {
	return x.respond(jsonResponse(http.StatusOK, localapi.Diagnosis{Checks: s.backend.Diagnose(x.watch(), x.app)}))
}

func (s *Server) statusAfter(x *exchange, err error) error {
	if err != nil {
		return err
	}
	return s.status(x)
}

func (s *Server) up(x *exchange) error {
	up, err := readJSON[localapi.Up](x)
	if err != nil {
		return err
	}
	up.ProvisionToken, up.AuthToken = protocol.Unquote(up.ProvisionToken), protocol.Unquote(up.AuthToken)
	return s.statusAfter(x, s.backend.Identity.Up(x.watch(), up))
}

func (s *Server) selfAuthorize(x *exchange) error {
	claim, err := readJSON[localapi.SelfAuthorize](x)
	if err != nil {
		return err
	}
	if claim.Token == "" {
		return protocol.Errorf(protocol.InvalidRequest, `"token" is missing`).WithHint("on the broker, make one: qmesh admin auth-token")
	}
	return s.statusAfter(x, s.backend.Identity.SelfAuthorize(x.watch(), protocol.Unquote(claim.Token)))
}

func (s *Server) renew(x *exchange) error {
	if _, err := readJSON[struct{}](x); err != nil {
		return err
	}
	return s.statusAfter(x, s.backend.Identity.Renew(x.watch()))
}

func (s *Server) reset(x *exchange) error {
	if _, err := readJSON[struct{}](x); err != nil {
		return err
	}
	return s.statusAfter(x, s.backend.Identity.Reset(x.watch()))
}

func (s *Server) administer(x *exchange) error {
	body, err := x.body(protocol.MaxJSONSize)
	if err != nil {
		return err
	}
	req := protocol.AdminRequest{Method: x.request.Method, URI: x.request.Target, Body: body}
	resp, err := s.backend.Identity.Administer(x.watch(), x.request.Header.Get(localapi.HeaderRole), req)
	if err != nil {
		return err
	}
	return x.respond(resp)
}
