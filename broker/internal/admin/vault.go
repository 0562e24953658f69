package admin

import (
	"net/http"
	"slices"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

func (x *exchange) scope(kind keyring.Scope) keyring.Scope {
	return kind + keyring.Scope(x.request.PathValue("name"))
}

func (s *Service) listLogs(x *exchange) error {
	logs, next, err := list(x, s.Vault.Logs, func(log localapi.StoredLog) string { return log.Name })
	return replyUnless(x, localapi.StoredLogList{Logs: logs, Next: next}, err)
}

func (s *Service) showLog(x *exchange) error {
	limit, err := x.limit()
	if err != nil {
		return err
	}
	log, err := s.Vault.Log(x.context(), x.scope(keyring.Logs))
	after := x.query("after")
	rest := slices.DeleteFunc(log.Progress, func(r localapi.ReaderProgress) bool { return r.MachineID <= after })
	log.Progress, log.Next = page(rest, limit, func(r localapi.ReaderProgress) string { return r.MachineID })
	return replyUnless(x, log, err)
}

func (s *Service) removeLog(x *exchange) error {
	return noContent(x, s.Vault.Remove(x.context(), x.caller.Subject, x.scope(keyring.Logs)))
}

func (s *Service) listSecrets(x *exchange) error {
	secrets, next, err := list(x, s.Vault.StoredSecrets, func(secret localapi.StoredSecret) string { return secret.Name })
	return replyUnless(x, localapi.StoredSecretList{Secrets: secrets, Next: next}, err)
}

func (s *Service) removeSecret(x *exchange) error {
	return noContent(x, s.Vault.Remove(x.context(), x.caller.Subject, x.scope(keyring.Secrets)))
}

func (s *Service) assignSecret(x *exchange) error {
	if _, err := readJSON[struct{}](x); err != nil {
		return err
	}
	m, err := s.Registry.Find(x.request.PathValue("machine"))
	if err != nil {
		return err
	}
	switch ready, err := s.Vault.Assign(x.context(), x.caller.Subject, x.scope(keyring.Secrets), m); {
	case err != nil:
		return err
	case ready:
		return reply(x, localapi.Reader{Machine: m.Name, MachineID: m.ID, State: localapi.WrapReady})
	}
	server.WriteJSON(x, http.StatusAccepted, localapi.Reader{Machine: m.Name, MachineID: m.ID, State: localapi.WrapPending})
	return nil
}

func (s *Service) unassignSecret(x *exchange) error {
	m, err := s.Registry.Find(x.request.PathValue("machine"))
	if err != nil {
		return err
	}
	return noContent(x, s.Vault.Unassign(x.context(), x.caller.Subject, x.scope(keyring.Secrets), m))
}

func (s *Service) assignSecretWhere(x *exchange) error {
	order, err := readJSON[localapi.SecretSelection](x)
	if err == nil {
		order.Where, err = protocol.ParseSelector(string(order.Where)) // which refuses one that is missing
	}
	if err != nil {
		return err
	}
	secret, err := s.Vault.AssignWhere(x.context(), x.caller.Subject, x.scope(keyring.Secrets), order.Where)
	if err != nil || !slices.ContainsFunc(secret.Readers, func(r localapi.Reader) bool { return r.State == localapi.WrapPending }) {
		return replyUnless(x, secret, err)
	}
	server.WriteJSON(x, http.StatusAccepted, secret)
	return nil
}

func (s *Service) unassignSecretWhere(x *exchange) error {
	return noContent(x, s.Vault.UnassignWhere(x.context(), x.caller.Subject, x.scope(keyring.Secrets)))
}
