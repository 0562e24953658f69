package vault

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const assignments = "/v1/admin/secrets/tls/machines/"

func put(m *meshtest.Machine, query, value string) (version uint64) {
	m.T.Helper()
	return meshtest.Decode[localapi.Secret](m.Do(http.MethodPut, tls+query, value)).Version
}

func assign(mesh *meshtest.Mesh, machine string, status int) {
	mesh.T.Helper()
	meshtest.Equal(mesh.T, "the status of the assignment", mesh.Do(http.MethodPut, assignments+machine, "").OK().Status, status)
}

// holds waits until a machine has a version.
func holds(m *meshtest.Machine, version int, value string) {
	m.T.Helper()
	var reply meshtest.Reply
	meshtest.Until(m.T, m.Config.Name+" has version "+strconv.Itoa(version), func() bool {
		reply = m.Do(http.MethodGet, tls, "")
		return reply.Header.Get(localapi.HeaderVersion) == strconv.Itoa(version)
	})
	meshtest.Equal(m.T, "the secret", reply.Body, value)
}

func storedSecret(mesh *meshtest.Mesh) localapi.StoredSecret {
	mesh.T.Helper()
	return append(meshtest.Decode[localapi.StoredSecretList](mesh.Do(http.MethodGet, "/v1/admin/secrets", "")).Secrets, localapi.StoredSecret{})[0]
}

func TestASecretReachesTheMachinesThatAreAssigned(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	issuer, web := mesh.Join("issuer", nil), mesh.Join("web", nil, meshtest.OverTCP)
	mesh.Do(http.MethodPut, assignments+"web", "").Fails(protocol.NotFound)
	meshtest.Equal(t, "the version", put(issuer, "", "first"), 1)
	holds(issuer, 1, "first")
	web.Do(http.MethodGet, tls, "").Fails(protocol.NotFound)
	assign(mesh, "web", http.StatusOK)
	meshtest.Equal(t, "the secret, at once", web.Do(http.MethodGet, tls, "").OK().Body, "first")
	web.Do(http.MethodPut, tls, "not its own").Fails(protocol.NotAllowed)

	stop(mesh, web)
	largest := strings.Repeat("x", 1<<20)
	meshtest.Equal(t, "the version", put(issuer, "", largest), 2)
	stop(mesh, issuer)
	start(web)
	holds(web, 2, largest)
	audited(mesh, "secret-put", "issuer", "ok", "tls, version 2")
	audited(mesh, "admin/secret/assign", "web", "ok", "tls")
	audited(mesh, "secret-fetch", "web", "ok", "tls, version 2")

	mesh.Stop()
	web.Stop()
	holds(web.Start(), 2, largest)
	web.Do(http.MethodPut, "/v1/secrets/other", "").Fails(protocol.BrokerUnreachable)
}

func TestAnAssignmentWaitsForAHolder(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	issuer, web := mesh.Join("issuer", nil), mesh.Join("web", nil)
	put(issuer, "", "first")
	stop(mesh, issuer)
	event := listen(web.Socket)
	assign(mesh, "web", http.StatusAccepted)
	meshtest.Equal(t, "the status of a read", web.Do(http.MethodGet, tls, "").Status, http.StatusAccepted)
	mesh.Stop()
	mesh.Start()
	meshtest.Equal(t, "the reader", storedSecret(mesh).Readers[1], localapi.Reader{Machine: "web", MachineID: web.Status().ID, State: localapi.WrapPending})
	start(issuer)
	event("secret.ready", `{"name":"tls","version":1}`)
	holds(web, 1, "first")
	meshtest.Equal(t, "its state", storedSecret(mesh).Readers[1].State, localapi.WrapReady)
}

func TestOnlyEscrowOutlivesTheLastHolder(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	issuer, web := mesh.Join("issuer", nil), mesh.Join("web", nil)
	const lost = "/v1/secrets/unkept"
	put(issuer, "?escrow=true", "first")
	issuer.Do(http.MethodPut, lost+"?escrow=true", "").OK()
	issuer.Do(http.MethodPut, lost, "a version that is not in escrow").OK()
	revoke(mesh.Socket, "issuer")
	meshtest.Equal(t, "it is in escrow", storedSecret(mesh).Escrow, true)
	assign(mesh, "web", http.StatusOK)
	holds(web, 1, "first")
	mesh.Do(http.MethodPut, assignments+"issuer", "").Fails(protocol.InvalidState)

	meshtest.Contains(t, mesh.Do(http.MethodPut, "/v1/admin/secrets/unkept/machines/web", "").Fails(protocol.InvalidState).Hint, "qmesh admin secret remove unkept")
	mesh.Do(http.MethodDelete, "/v1/admin/secrets/unkept", "").OK()
	meshtest.Equal(t, "the version after the repair", meshtest.Decode[localapi.Secret](web.Do(http.MethodPut, lost, "anew")).Version, 3)
	meshtest.Equal(t, "its value", web.Do(http.MethodGet, lost, "").OK().Body, "anew")
}

func TestAMachineThatLosesASecretGetsNoLaterVersion(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	issuer, web, stolen := mesh.Join("issuer", nil), mesh.Join("web", nil), mesh.Join("stolen", nil)
	put(issuer, "", "first")
	for _, m := range []*meshtest.Machine{web, stolen} {
		assign(mesh, m.Config.Name, http.StatusOK)
		holds(m, 1, "first")
	}
	mesh.Do(http.MethodDelete, assignments+"web", "").OK()
	revoke(mesh.Socket, "stolen")
	put(issuer, "", "second")
	web.Do(http.MethodGet, tls, "").Fails(protocol.NotFound)
	holds(stolen, 1, "first")
	meshtest.Equal(t, "the readers", len(storedSecret(mesh).Readers), 1)
	audited(mesh, "admin/secret/unassign", "web", "ok", "tls")

	assign(mesh, "web", http.StatusOK)
	holds(web, 2, "second")
	mesh.Do(http.MethodDelete, "/v1/admin/secrets/tls", "").OK()
	for _, m := range []*meshtest.Machine{issuer, web} {
		m.Do(http.MethodGet, tls, "").Fails(protocol.NotFound)
	}
}

func TestRolesDecideWhoPutsASecret(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, withRoles)
	issuer, deputy, web := mesh.Join("issuer", []string{"writer"}), mesh.Join("deputy", []string{"writer"}), mesh.Join("web", []string{"reader"})
	web.Do(http.MethodPut, tls, "").Fails(protocol.NotAllowed)
	issuer.Do(http.MethodPut, "/v1/secrets/other", "").Fails(protocol.NotAllowed)
	put(issuer, "", "first")
	meshtest.Equal(t, "the version", put(deputy, "", "second"), 2)
	holds(issuer, 2, "second")
	deputy.Do(http.MethodGet, tls, "").Fails(protocol.NotFound)
	setRoles(mesh, issuer, "other")
	issuer.Do(http.MethodPut, tls, "").Fails(protocol.NotAllowed)
}

func TestTheGoClientWatchesASecret(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	writer, reader := &localapi.Client{Socket: mesh.Join("issuer", nil).Path}, &localapi.Client{Socket: mesh.Join("web", nil).Path}
	defer writer.Close()
	defer reader.Close()
	_, err := reader.Secret(t.Context(), "tls", 0, 0)
	meshtest.Equal(t, "there is none", errors.Is(err, protocol.NotFound), true)
	for after, value := range []string{"first", "second"} {
		watched := make(chan localapi.Secret, 1)
		go func() {
			secret, _ := reader.Secret(t.Context(), "tls", uint64(after), meshtest.Patience) // an error shows as no version
			watched <- secret
		}()
		version, err := writer.PutSecret(t.Context(), "tls", []byte(value), false)
		meshtest.Must(t, err)
		assign(mesh, "web", http.StatusOK)
		meshtest.Equal(t, "the secret", meshtest.Receive(t, "a version", watched), localapi.Secret{Name: "tls", Version: version, Value: []byte(value)})
	}
}
