package web

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

// grantNeeds has the parameters that each grant type requires.
var grantNeeds = map[string][]string{
	oauth.GrantDevice:  {"device_code"},
	oauth.GrantRefresh: {"refresh_token"},
	oauth.GrantAPIKey:  {"public_key", "challenge", "signature"},
}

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
	ctx, form := req.Context(), req.PostForm
	if err := require(form, append([]string{"grant_type"}, grantNeeds[form.Get("grant_type")]...)...); err != nil {
		return oauth.Token{}, err
	}
	switch form.Get("grant_type") {
	case oauth.GrantDevice:
		_, _, inHeader := req.BasicAuth()
		return s.SignIn.Poll(ctx, v, form.Get("device_code"), strconv.FormatBool(inHeader))
	case oauth.GrantRefresh:
		if cmp.Or(form.Get("scope"), oauth.ScopeOperator) != oauth.ScopeOperator {
			return oauth.Token{}, oauth.InvalidScope.With("a login has the scope " + oauth.ScopeOperator + " alone")
		}
		return s.SignIn.Refresh(ctx, v, form.Get("refresh_token"))
	case oauth.GrantAPIKey:
		return s.SignIn.Prove(ctx, v, form.Get("public_key"), form.Get("challenge"), form.Get("signature"))
	}
	return oauth.Token{}, oauth.UnsupportedGrant.With("the metadata at " + oauth.PathMetadata + " lists the grant types")
}

func (s *Server) revoke(req *http.Request, v signin.Visitor) (struct{}, error) {
	if err := require(req.PostForm, "token"); err != nil {
		return struct{}{}, err
	}
	return struct{}{}, s.SignIn.RevokeToken(req.Context(), v, req.PostForm.Get("token"))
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
