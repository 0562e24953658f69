// Package access_test checks who gets into a mesh and what each may do there, mostly through a qconn client that shares
// no code with the broker.
package access_test

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

// mesh is a broker that qconn clients join.
type mesh struct {
	*meshtest.Mesh
	t *testing.T
}

func newMesh(t *testing.T, tune ...func(*broker.Config)) mesh {
	t.Helper()
	return mesh{meshtest.New(t, tune...), t}
}

func withRoles(roles ...broker.Role) func(*broker.Config) {
	return func(c *broker.Config) { c.Roles = roles }
}

func withTimeout(timeout time.Duration) func(*broker.Config) {
	return func(c *broker.Config) { c.RequestTimeout = protocol.Duration(timeout) }
}

func unsealed(c *sidecar.Config) { c.AllowUnsealed = true }

func (m mesh) provisioning(token string) *client {
	m.t.Helper()
	c, err := dial(m.t, m.Config.Listen, provisioningTLS(token))
	meshtest.Must(m.t, err)
	return c.listen()
}

func (m mesh) enrol(token, name string) identity {
	m.t.Helper()
	id, err := m.provisioning(token).provision(name, newKey())
	meshtest.Must(m.t, err)
	return id
}

// silent connects and writes nothing.
func (m mesh) silent(id identity) *client {
	m.t.Helper()
	c, err := dial(m.t, m.Config.Listen, id.tls())
	meshtest.Must(m.t, err)
	c.identity = id
	return c
}

func (m mesh) connect(id identity) *client {
	m.t.Helper()
	c := m.silent(id).listen()
	c.sync()
	return c
}

// shutOut fails the test unless the broker ends a new connection of this machine with the text.
func (m mesh) shutOut(id identity, text string) {
	m.t.Helper()
	c, err := dial(m.t, m.Config.Listen, id.tls())
	if err != nil {
		meshtest.Contains(m.t, err.Error(), text)
		return
	}
	c.closes(text)
}

func (m mesh) pending(name string) *client {
	m.t.Helper()
	return m.connect(m.enrol(meshtest.Token, name))
}

func (m mesh) join(name string, roles ...string) *client {
	m.t.Helper()
	c := m.pending(name)
	m.Approve(c.fingerprint(), roles...)
	c.becomes(stateConnected)
	return c
}

func (m mesh) record(reference string) localapi.Machine {
	m.t.Helper()
	return meshtest.Decode[localapi.Machine](m.Do(http.MethodGet, "/v1/admin/machines/"+reference, ""))
}

func (m mesh) approve(reference, body string) meshtest.Reply {
	return m.Do(http.MethodPost, "/v1/admin/machines/"+reference+"/approve", body)
}

func (m mesh) setRoles(reference string, roles ...string) {
	m.t.Helper()
	m.Do(http.MethodPut, "/v1/admin/machines/"+reference+"/roles", meshtest.JSON(localapi.RoleAssignment{Roles: append([]string{}, roles...)})).OK()
}

func (m mesh) revoke(reference string) {
	m.t.Helper()
	m.Do(http.MethodPost, "/v1/admin/machines/"+reference+"/revoke", "").OK()
}

func (m mesh) authToken() string {
	m.t.Helper()
	return meshtest.Decode[localapi.AuthToken](m.Do(http.MethodPost, "/v1/admin/auth-tokens", "")).Token
}

func (m mesh) provisionToken() localapi.ProvisionToken {
	m.t.Helper()
	return meshtest.Decode[localapi.ProvisionToken](m.Do(http.MethodPost, "/v1/admin/provision-tokens", ""))
}

func (m mesh) events(action, outcome string) []localapi.AuditEvent {
	m.t.Helper()
	return slices.DeleteFunc(m.Audit(), func(e localapi.AuditEvent) bool { return e.Action != action || e.Outcome != outcome })
}

// passes fails the test unless a call arrives and its answer comes back. It returns the request as delivered.
func passes(from, to *client, request frame) frame {
	from.t.Helper()
	answer := from.start(request)
	got := to.next()
	to.send(frame{ID: got.ID, Action: actionResponse, Payload: []byte("done")})
	meshtest.Equal(from.t, "the answer", string(from.wait(answer).ok().Payload), "done")
	return got
}

func printOn(machine string) frame { return frame{Target: target{Machine: machine}, Type: "print"} }

func (f frame) as(role string) frame { f.Role = role; return f }
