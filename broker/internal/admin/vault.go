package admin

import (
	"net/http"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol/keyring"
)

func (x *exchange) scope(kind keyring.Scope) keyring.Scope {
	return kind + keyring.Scope(x.request.PathValue("name"))
}

func (s *Service) listLogs(x *exchange) error {
	logs, next, err := list(x, s.Vault.Logs, func(log localapi.StoredLog) string { return log.Name })
	return replyUnless(x, localapi.StoredLogList{Logs: logs, Next: next}, err)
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
