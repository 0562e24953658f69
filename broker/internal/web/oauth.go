package web

import (
	"cmp"
	"errors"
	"net/http"
	"strconv"

	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

const maxForm = 16 << 10

// metadata is that of RFC 8414.
func (s *Server) metadata(w http.ResponseWriter, req *http.Request) {
	own, none := s.baseURL(req), []string{"none"}
	server.WriteJSON(w, http.StatusOK, struct {
		Issuer         string   `json:"issuer"`
		Device         string   `json:"device_authorization_endpoint"`
		Token          string   `json:"token_endpoint"`
		Revocation     string   `json:"revocation_endpoint"`
		Grants         []string `json:"grant_types_supported"`
		Responses      []string `json:"response_types_supported"`
		Scopes         []string `json:"scopes_supported"`
		TokenAuth      []string `json:"token_endpoint_auth_methods_supported"`
		RevocationAuth []string `json:"revocation_endpoint_auth_methods_supported"`
	}{
		own, own + oauth.PathDevice, own + oauth.PathToken, own + oauth.PathRevoke, []string{oauth.GrantDevice, oauth.GrantRefresh, oauth.GrantAPIKey},
		[]string{}, []string{oauth.ScopeOperator, oauth.ScopeMachine}, none, none,
	})
}

// endpoint reads a form from the one client, and answers in the manner of RFC 6749.
func endpoint[T any](s *Server, answer func(*http.Request, signin.Visitor) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		req.Body = http.MaxBytesReader(w, req.Body, maxForm)
		var result T
		var err error
		switch client, _, _ := req.BasicAuth(); {
		case req.ParseForm() != nil:
			err = oauth.InvalidRequest.With("the body must be a form of at most " + protocol.Size(maxForm).String())
		case cmp.Or(client, req.PostForm.Get("client_id")) != oauth.ClientID:
			err = oauth.InvalidClient.With("the client_id is " + oauth.ClientID)
		default:
			result, err = answer(req, s.Visitor(req))
		}
		if err == nil {
			server.WriteJSON(w, http.StatusOK, result)
			return
		}
		status := http.StatusBadRequest
		refusal, ok := errors.AsType[*oauth.Error](err)
		if !ok {
			failure := Public(err, s.Logger)
			refusal, status = oauth.Unavailable.With(failure.Message), failure.Code.Status()
			if status == http.StatusBadRequest {
				refusal.Code = oauth.InvalidRequest
			} else {
				w.Header().Set("Retry-After", "1")
			}
		}
		server.WriteJSON(w, status, refusal)
	}
}

func (s *Server) device(req *http.Request, v signin.Visitor) (device oauth.Device, err error) {
	var machine *signin.Machine
	form, page := req.PostForm, LoginCodePath
	switch form.Get("scope") {
	case "", oauth.ScopeOperator:
	case oauth.ScopeMachine:
		page = EnrolPath
		machine, err = signin.NewMachine(form.Get("name"), form.Get("public_key"), form.Get("platform"), form.Get("model"), form.Get("version"))
	default:
		err = oauth.InvalidScope.With("the scope is either " + oauth.ScopeOperator + " or " + oauth.ScopeMachine)
	}
	if err == nil {
		device, err = s.SignIn.StartGrant(req.Context(), v, machine)
	}
	device.VerificationURI = s.baseURL(req) + page
	device.VerificationURIComplete = device.VerificationURI + "?user_code=" + device.UserCode
	return device, err
}

func (s *Server) token(req *http.Request, v signin.Visitor) (oauth.Token, error) {
	switch ctx, form := req.Context(), req.PostForm; form.Get("grant_type") {
	case oauth.GrantDevice:
		_, _, inHeader := req.BasicAuth()
		return s.SignIn.Poll(ctx, v, form.Get("device_code"), strconv.FormatBool(inHeader))
	case oauth.GrantRefresh:
		return s.SignIn.Refresh(ctx, v, form.Get("refresh_token"))
	case oauth.GrantAPIKey:
		return s.SignIn.Prove(ctx, v, form.Get("public_key"), form.Get("challenge"), form.Get("signature"))
	}
	return oauth.Token{}, oauth.UnsupportedGrant.With("the metadata at " + oauth.PathMetadata + " lists the grant types")
}

// revoke takes a token that does not hold for one that is revoked already, as RFC 7009 asks.
func (s *Server) revoke(req *http.Request, v signin.Visitor) (struct{}, error) {
	if err := s.SignIn.Logout(req.Context(), v, req.PostForm.Get("token")); !errors.Is(err, oauth.InvalidGrant) {
		return struct{}{}, err
	}
	return struct{}{}, nil
}

func (s *Server) challenge(req *http.Request, v signin.Visitor) (oauth.Challenge, error) {
	return s.SignIn.Challenge(req.Context(), v, req.PostForm.Get("public_key"))
}

func (s *Server) register(req *http.Request, v signin.Visitor) (oauth.Registered, error) {
	cert, err := s.SignIn.Register(req.Context(), v, req.PostForm.Get("registration_code"), []byte(req.PostForm.Get("csr")))
	if err != nil {
		return oauth.Registered{}, err
	}
	return oauth.Registered{Certificate: string(pki.EncodeCertificates(cert))}, nil
}
