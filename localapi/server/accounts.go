package server

import (
	"net/http"

	"github.com/qmesh/qmesh/localapi"
)

// withJSON makes a route of a function from one JSON value to another.
func withJSON[In, Out any](do func(App, In) (Out, error)) func(*exchange) error {
	return func(x *exchange) error {
		in, err := readJSON[In](x)
		if err != nil {
			return err
		}
		out, err := do(x.app, in)
		if err != nil {
			return err
		}
		return x.respond(jsonResponse(http.StatusOK, out))
	}
}

func (s *Server) createAccount(app App, order localapi.NewAccount) (localapi.Account, error) {
	return s.backend.Accounts.Create(app, order)
}

func (s *Server) challenge(app App, proof localapi.Proof) (localapi.Challenge, error) {
	return s.backend.Accounts.Challenge(app, proof.Name)
}

func (s *Server) login(app App, proof localapi.Proof) (localapi.Login, error) {
	return s.backend.Accounts.Login(app, proof)
}

func (s *Server) changePassword(app App, change localapi.PasswordChange) (localapi.Account, error) {
	return s.backend.Accounts.ChangePassword(app, change)
}

func (s *Server) listAccounts(x *exchange) error {
	return x.respond(jsonResponse(http.StatusOK, localapi.AccountList{Accounts: s.backend.ListAccounts(x.app)}))
}

func (s *Server) accountStatus(x *exchange) error {
	return x.respond(jsonResponse(http.StatusOK, x.app.Login.Account))
}

func (s *Server) logout(x *exchange) error {
	return x.noContent(s.backend.Accounts.Logout(x.request.Header.Get(localapi.HeaderToken)))
}

func (s *Server) removeAccount(x *exchange) error {
	return x.noContent(s.backend.Accounts.Remove(x.app, x.params[0]))
}
