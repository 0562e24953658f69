package access_test

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestApprovalOnlineAndOffline(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, id := m.pending("office"), m.enrol(meshtest.Token, "shop")
	m.Approve("OFFICE")
	meshtest.Equal(t, "the end of an approval", office.becomes(stateConnected).Until, nil)
	m.Approve(id.fingerprint())
	office.call(printOn("shop")).fails("target not connected")
	passes(office, m.connect(id), printOn("shop"))

	m.Stop()
	m.Start()
	passes(m.connect(office.identity), m.connect(id), printOn("shop"))
}

func TestAnAuthTokenWorksOnce(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	m.join("shop")
	office, other, namesake, token := m.pending("office"), m.pending("other"), m.pending("shop"), m.authToken()
	for _, wrong := range []string{"", token[:len(token)-1], "qt1qqqsyqcyq5rqwzqfpg9scrgwpugpzysnzs23v9czvr7dg"} {
		office.call(system("self-authorize", authorization{wrong})).fails("invalid authorization token")
	}
	meshtest.Contains(t, namesake.call(system("self-authorize", authorization{token})).Error, "held by another machine")

	before := time.Now().Add(24 * time.Hour).Unix()
	granted := payloadOf[stateChange](office.call(system("self-authorize", authorization{token})))
	meshtest.Equal(t, "the state", granted.State, stateConnected)
	meshtest.Equal(t, "it lasts a day", before <= *granted.Until && *granted.Until <= time.Now().Add(24*time.Hour).Unix(), true)
	office.call(listMachines).ok()
	other.call(system("self-authorize", authorization{token})).fails("invalid authorization token")

	unused := m.authToken()
	m.Stop()
	stored := must(os.ReadFile(filepath.Join(m.Config.StateDir, "broker.db")))
	for _, secret := range []string{token, unused, meshtest.Token} {
		meshtest.Equal(t, "a token is in the store or the log", bytes.Contains(append(stored, m.Log.String()...), []byte(secret)), false)
	}
}

func TestAnAuthTokenExpiresWithoutCleanUp(t *testing.T) {
	t.Parallel()
	const life = 100 * time.Millisecond
	m := newMesh(t, func(c *broker.Config) { c.AuthTokenLifetime = protocol.Duration(life) })
	token := m.authToken()
	end, office := time.Now().Add(life), m.pending("office")
	meshtest.Until(t, "the token's life is over", func() bool { return time.Now().After(end) })
	office.call(system("self-authorize", authorization{token})).fails("invalid authorization token")
}

func TestAfterATemporaryAuthorizationAMachineIsWhatItWas(t *testing.T) {
	t.Parallel()
	m := newMesh(t, func(c *broker.Config) { c.TempAuthLifetime = protocol.Duration(time.Second) })
	office, shop := m.pending("office"), m.join("shop")
	for _, c := range []*client{office, shop} {
		c.call(system("self-authorize", authorization{m.authToken()})).ok()
		meshtest.Equal(t, "it has an end", c.becomes(stateConnected).Until != nil, true)
	}
	office.becomes(statePending)
	office.call(listMachines).fails("unknown message type")
	office.call(printOn("shop")).fails("invalid connection state")
	meshtest.Equal(t, "the certificate's end", m.record("office").ExpiresAt.Unix(), office.cert.NotAfter.Unix())

	meshtest.Equal(t, "the end", shop.becomes(stateConnected).Until, nil)
	shop.call(listMachines).fails("request not allowed")
	shop.call(printOn("office")).fails("target not connected")
	passes(shop, shop, printOn("shop"))

	office.write(frameOfSize(1, "shop", 10<<10+1))
	office.closes("message too large")
}

func TestANameChangesHandsOnlyByReplace(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, old := m.join("office"), m.join("shop", "admin")
	rebuilt := m.pending("shop")
	passes(office, old, printOn("shop"))
	rebuilt.undisturbed()
	meshtest.Equal(t, "what the name means", m.record("shop").Fingerprint, old.fingerprint())
	m.approve("shop", "").Fails(protocol.Conflict)

	third := m.record(m.enrol(meshtest.Token, "shop").fingerprint())
	meshtest.Contains(t, m.approve("shop", `{"replace":true}`).Fails(protocol.Conflict).Message, third.ID, m.record(rebuilt.fingerprint()).ID)
	m.revoke(third.ID)
	old.undisturbed()

	m.approve("shop", `{"replace":true}`).OK()
	old.closes("client revoked")
	rebuilt.becomes(stateConnected)
	passes(office, rebuilt, printOn("shop"))
	meshtest.Equal(t, "inherited roles", m.record("shop").Roles, []string{})
	meshtest.Equal(t, "the old machine", m.record(old.fingerprint()).Status, "revoked")
}

func TestRevokingIsForGood(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, shop := m.join("office"), m.join("shop")
	shop.call(system("self-authorize", authorization{m.authToken()})).ok()
	renewed, id := shop.renew(), m.record("shop").ID
	inFlight := office.start(printOn("shop"))
	shop.next()

	m.revoke("shop")
	shop.closes("client revoked")
	office.wait(inFlight).fails("target not connected")
	m.shutOut(shop.identity, "client revoked")
	m.shutOut(renewed, "client revoked")
	m.approve(id, "").Fails(protocol.InvalidState)
	passes(office, m.join("shop"), printOn("shop"))

	meshtest.Equal(t, "the status", m.Do(http.MethodDelete, "/v1/admin/machines/"+id, "").Status, http.StatusNoContent)
	m.Stop()
	m.Start()
	m.shutOut(renewed, "client revoked")
	meshtest.Equal(t, "the machines", len(m.Machines()), 2)
}

func TestARevokedSidecarSaysSo(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	shop := m.Join("shop", nil)
	m.revoke("shop")
	shop.Reaches(localapi.Revoked)
	shop.Call("office/print", "").Fails(protocol.Revoked)
}

func TestAQconnClientRenews(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, old := m.join("office"), m.join("shop", "admin")
	old.offer(device{"front", "printer"})
	old.call(system("renew", csrOrder{CSR: signCSR(csrFor("office"), newKey())})).fails("invalid request")
	before, renewed := m.record("shop"), old.renew()

	old.close()
	old = m.connect(old.identity) // it works until the new one has been used
	inFlight := office.start(printOn("shop"))
	open := old.next()

	shop := m.connect(renewed)
	passes(office, shop, frame{Target: target{Type: "printer"}, Type: "print"})
	old.send(frame{ID: open.ID, Action: actionResponse})
	office.wait(inFlight).ok()
	shop.call(listMachines.as("admin")).ok()
	after := m.record(renewed.fingerprint())
	meshtest.Equal(t, "the ID", after.ID, before.ID)
	meshtest.Equal(t, "flagged after a renewal", after.Cloned, false)

	m.shutOut(old.identity, "a later certificate")
	meshtest.Equal(t, "flagged after the old certificate was shown", m.record("shop").Cloned, true)
	shop.undisturbed()
}

func TestASilentClientIsOnlineAndMissesNothing(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, shop := m.join("office"), m.silent(m.enrol(meshtest.Token, "shop"))
	meshtest.Until(t, "it is online", func() bool { return m.record("shop").Online })
	m.Approve("shop")
	answer := office.start(printOn("shop"))
	office.sync()

	shop.listen().sync()
	shop.becomes(stateConnected)
	shop.send(frame{ID: shop.next().ID, Action: actionResponse})
	office.wait(answer).ok()
}

func TestARestartedClientTakesOver(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, old := m.join("office"), m.join("shop")
	shop := m.connect(old.identity)
	old.closes("connected again")
	passes(office, shop, printOn("shop"))
}
