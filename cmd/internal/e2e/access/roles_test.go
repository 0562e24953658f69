package access_test

import (
	"net/http"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

const notAllowed = "request not allowed"

var shopRoles = withRoles(
	broker.Role{Name: "till", Submit: []string{"print", "label/*"}},
	broker.Role{Name: "printer", Provide: []string{"print", "label/*", "scan"}},
	broker.Role{Name: "anything", Submit: []string{"*"}},
	broker.Role{Name: "viewer", Submit: []string{"admin/client/list"}},
	broker.Role{Name: "doorman", Submit: []string{"admin/client/auth", "admin/client/set-roles", "admin/auth-token/create"}},
)

func TestRolesDecideCalls(t *testing.T) {
	t.Parallel()
	m := newMesh(t, shopRoles)
	office, shop, bare := m.join("office", "till", "viewer"), m.join("shop", "viewer", "printer"), m.join("bare")
	for _, row := range []struct{ name, to, message, claim string }{
		{"no claim", "shop", "print", ""},
		{"a role that the sender lacks", "shop", "print", "anything"},
		{"an undefined role", "shop", "print", "nobody"},
		{"a role in another case", "shop", "print", "Till"},
		{"its other role", "shop", "print", "viewer"},
		{"a type that the role may not submit", "shop", "scan", "till"},
		{"a type in another case", "shop", "Print", "till"},
		{"a receiver that may not provide", "bare", "print", "till"},
	} {
		meshtest.Equal(t, row.name, office.call(frame{Target: target{Machine: row.to}, Type: row.message, Role: row.claim}).Error, notAllowed)
	}
	shop.undisturbed()
	bare.undisturbed()
	passes(office, shop, printOn("shop").as("till"))
	passes(office, shop, frame{Target: target{Machine: "shop"}, Type: "label/small", Role: "till"})

	bare.offer(device{"front", "printer"}) // a system message needs no role
	shop.offer(device{"front", "printer"})
	for range 4 {
		passes(office, shop, frame{Target: target{Type: "printer"}, Type: "print", Role: "till"})
	}

	bare.call(system("self-authorize", authorization{m.authToken()})).ok()
	bare.call(printOn("shop")).fails(notAllowed)
}

func TestAdminRolesDoNotSwitchTheChecksOn(t *testing.T) {
	t.Parallel()
	m := newMesh(t, withRoles(broker.Role{Name: "viewer", Submit: []string{"admin/client/list"}}))
	office, shop := m.join("office", "admin"), m.join("shop")
	passes(shop, office, printOn("office"))
	passes(shop, office, printOn("office").as("made-up"))
	shop.call(listMachines).fails(notAllowed)
	shop.call(listMachines.as("admin")).fails(notAllowed)
}

func TestRolesDecideAdminMessages(t *testing.T) {
	t.Parallel()
	m := newMesh(t, shopRoles)
	office := m.join("office", "anything", "viewer", "doorman")
	for claim, want := range map[string]string{"": notAllowed, "admin": notAllowed, "anything": notAllowed, "doorman": notAllowed, "viewer": ""} {
		meshtest.Equal(t, "claiming "+claim, office.call(listMachines.as(claim)).Error, want)
	}
	m.setRoles("office", "admin")
	office.call(listMachines.as("viewer")).fails(notAllowed)
	office.call(listMachines.as("admin")).ok()
}

func TestNobodyGrantsARightThatTheyLack(t *testing.T) {
	t.Parallel()
	m := newMesh(t, shopRoles)
	door, shop := m.Join("door", []string{"doorman"}), m.enrol(meshtest.Token, "shop")
	const approve = "/v1/admin/machines/shop/approve"
	for _, role := range []string{"admin", "viewer"} {
		door.Do(http.MethodPost, approve, `{"roles":["`+role+`"]}`).Fails(protocol.NotAllowed)
		door.Do(http.MethodPut, "/v1/admin/machines/door/roles", `{"roles":["doorman","`+role+`"]}`).Fails(protocol.NotAllowed)
	}
	door.Do(http.MethodPost, "/v1/admin/auth-tokens", "").Fails(protocol.NotAllowed)
	meshtest.Equal(t, "the status", m.record("shop").Status, "pending")
	door.Approve("shop", "doorman", "till")

	m.enrol(meshtest.Token, "shop")
	door.Do(http.MethodPost, approve, `{"replace":true}`).Fails(protocol.NotAllowed) // it would revoke

	grant := system("admin/client/set-roles", adminChange{Fingerprint: digest(shop.cert.Raw), Roles: []string{"admin"}})
	m.connect(shop).call(grant.as("doorman")).fails(notAllowed)
}

func TestARoleChangeCutsOpenCalls(t *testing.T) {
	t.Parallel()
	m := newMesh(t, shopRoles)
	office, shop := m.join("office"), m.join("shop")
	for _, loser := range []string{"office", "shop"} {
		m.setRoles("office", "till")
		m.setRoles("shop", "printer")
		answer := office.start(printOn("shop").as("till"))
		shop.next()
		m.setRoles(loser)
		office.wait(answer).fails(notAllowed)
		office.call(printOn("shop").as("till")).fails(notAllowed)
	}
}

func TestRoleDefinitionsStayUntilAConfigClearsThem(t *testing.T) {
	t.Parallel()
	m := newMesh(t, shopRoles)
	id := m.join("shop").identity
	m.Stop()
	m.Config.Roles = nil
	m.Start()
	shop := m.connect(id)
	shop.call(printOn("shop")).fails(notAllowed)
	m.Config.Roles = []broker.Role{}
	meshtest.Must(t, m.Broker.Reload(t.Context(), m.Config))
	passes(shop, shop, printOn("shop"))
}

func TestASidecarClaimsARole(t *testing.T) {
	t.Parallel()
	m := newMesh(t, shopRoles)
	office := m.Join("office", []string{"viewer", "till", "anything"})
	fixed := m.Join("fixed", []string{"till", "anything"}, func(c *sidecar.Config) { c.DefaultRole = "anything" })
	m.Join("shop", []string{"printer"}).Offer("front", "printer", "print", meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write([]byte(r.Header.Get("Qmesh-Role")))
	}))
	meshtest.Equal(t, "the first that may submit", office.Call("shop/print", "").OK().Body, "till")
	meshtest.Equal(t, "the one asked for", office.Call("shop/print", "", "Qmesh-Role", "anything").OK().Body, "anything")
	meshtest.Equal(t, "the default", fixed.Call("shop/print", "").OK().Body, "anything")
	office.Call("shop/print", "", "Qmesh-Role", "viewer").Fails(protocol.NotAllowed)
	m.setRoles("shop")
	office.Call("shop/print", "").Fails(protocol.NotAllowed)
}
