// Package rollout tests how a fleet is rolled out: provisioning tokens with terms, and the names of machines.
package rollout

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

const tokens = "/v1/admin/provision-tokens"

func roles(c *broker.Config) {
	all := []string{"*", "log/*", "secret/*"}
	c.Roles = []broker.Role{{Name: "till", Submit: all, Provide: all}}
}

type hub struct{ *meshtest.Mesh }

func newHub(t *testing.T, tune ...func(*broker.Config)) hub {
	t.Helper()
	return hub{meshtest.New(t, append([]func(*broker.Config){roles}, tune...)...)}
}

func (h hub) token(order string) localapi.ProvisionToken {
	h.T.Helper()
	return meshtest.Decode[localapi.ProvisionToken](h.Do(http.MethodPost, tokens, order))
}

// listed returns a token as it stands now.
func (h hub) listed(token localapi.ProvisionToken) localapi.ProvisionToken {
	h.T.Helper()
	all := meshtest.Decode[localapi.ProvisionTokenList](h.Do(http.MethodGet, tokens, "")).Tokens
	at := slices.IndexFunc(all, func(t localapi.ProvisionToken) bool { return t.ID == token.ID })
	if at < 0 {
		h.T.Fatalf("the token %s is not listed", token.ID)
	}
	return all[at]
}

func (h hub) start(name string, token localapi.ProvisionToken) *meshtest.Machine {
	h.T.Helper()
	return h.Machine(name, func(c *sidecar.Config) { c.ProvisionToken = token.Token }).Start()
}

func (h hub) enrol(name string, token localapi.ProvisionToken, state localapi.State) *meshtest.Machine {
	h.T.Helper()
	m := h.start(name, token)
	m.Reaches(state)
	return m
}

func (h hub) record(reference string) localapi.Machine {
	h.T.Helper()
	return meshtest.Decode[localapi.Machine](h.Do(http.MethodGet, "/v1/admin/machines/"+reference, ""))
}

func (h hub) rename(reference, name string) meshtest.Reply {
	h.T.Helper()
	return h.Do(http.MethodPut, "/v1/admin/machines/"+reference+"/name", meshtest.JSON(localapi.NameAssignment{Name: name}))
}

// becomes waits until the record and the sidecar have the name.
func (h hub) becomes(m *meshtest.Machine, name string) {
	h.T.Helper()
	meshtest.Until(h.T, "the machine is named "+name, func() bool {
		status := m.Status()
		record := h.record(status.ID)
		return status.Name == name && record.Name == name && record.NextName == "" && record.Online && record.Fingerprint == status.Fingerprint
	})
}

func (h hub) backup() string {
	h.T.Helper()
	return h.Do(http.MethodGet, "/v1/admin/backup", "").OK().Body
}

func (h hub) restore(backup string) broker.Restored {
	h.T.Helper()
	h.Stop()
	done, err := broker.Restore(h.T.Context(), h.Config, strings.NewReader(backup), true)
	meshtest.Must(h.T, err)
	h.Start()
	return done
}

func fails(m *meshtest.Machine, cause string) {
	m.T.Helper()
	meshtest.Until(m.T, "last_error says: "+cause, func() bool { return strings.Contains(m.Status().LastError, cause) })
}
