package access_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// adminSteps are all the routes, in an order that works on a pending machine "shop". TOKEN stands for a token's ID.
var adminSteps = []struct {
	method, path, body, action string
	change                     bool
}{
	{"GET", "machines", "", "admin/client/list", false},
	{"POST", "machines/shop/approve", "", "admin/client/auth", true},
	{"PUT", "machines/shop/roles", `{"roles":["admin"]}`, "admin/client/set-roles", true},
	{"POST", "machines/shop/revoke", "", "admin/client/revoke", true},
	{"DELETE", "machines/shop", "", "admin/client/remove", true},
	{"POST", "provision-tokens", "", "admin/token/create", true},
	{"GET", "provision-tokens", "", "admin/token/list", false},
	{"DELETE", "provision-tokens/TOKEN", "", "admin/token/revoke", true},
	{"POST", "auth-tokens", "", "admin/auth-token/create", true},
	{"GET", "audit", "", "admin/audit/list", false},
}

func TestEveryAdminRouteIsGuardedAndAudited(t *testing.T) {
	t.Parallel()
	for _, actor := range []string{"user", "office"} {
		t.Run(actor, func(t *testing.T) {
			t.Parallel()
			m := newMesh(t)
			door, stranger, token := m.Socket, m.Join("stranger", nil), m.provisionToken()
			if actor == "office" {
				door = m.Join("office", []string{"admin"}).Socket
			}
			m.enrol(meshtest.Token, "shop")
			for _, step := range adminSteps {
				path, before := "/v1/admin/"+strings.Replace(step.path, "TOKEN", token.ID, 1), len(m.Audit())
				for range 3 {
					stranger.Do(step.method, path, step.body).Fails(protocol.NotAllowed)
				}
				meshtest.Equal(t, "a token is shown again", strings.Contains(door.Do(step.method, path, step.body).OK().Body, token.Token), false)

				want, got := []string{"stranger " + step.action + " not_allowed 3"}, []string{}
				if step.change {
					want = append(want, actor+" "+step.action+" ok 1")
				}
				for _, e := range m.Audit()[before:] {
					got = append(got, fmt.Sprintf("%s %s %s %d", strings.Fields(e.Actor)[0], e.Action, e.Outcome, e.Count))
					meshtest.Equal(t, "it names the machine", e.Machine == "shop", strings.Contains(path, "shop"))
				}
				meshtest.Equal(t, "the events", got, want)
			}
		})
	}
}

func TestAPendingSidecarRelaysNothing(t *testing.T) {
	t.Parallel()
	newMesh(t).Pending("shop").Do(http.MethodPost, "/v1/admin/machines/shop/approve", "").Fails(protocol.NotApproved)
}

// walk reads a list two entries at a time.
func walk[Page, Entry any](t *testing.T, door *meshtest.Socket, list string, open func(Page) ([]Entry, string)) {
	t.Helper()
	want, _ := open(meshtest.Decode[Page](door.Do(http.MethodGet, "/v1/admin/"+list, "")))
	meshtest.Equal(t, list+" fills several pages", len(want) > 4, true)
	var got []Entry
	for after, more := "", true; more; more = after != "" {
		var entries []Entry
		entries, after = open(meshtest.Decode[Page](door.Do(http.MethodGet, "/v1/admin/"+list+"?limit=2&after="+after, "")))
		meshtest.Equal(t, "the size of a page", len(entries), min(2, len(want)-len(got)))
		got = append(got, entries...)
	}
	meshtest.Equal(t, list, got, want)
}

func TestListsArePaged(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	for i := range 5 {
		m.enrol(m.provisionToken().Token, fmt.Sprint("shop-", i/2))
	}
	for _, door := range []*meshtest.Socket{m.Socket, m.Join("office", []string{"admin"}).Socket} {
		walk(t, door, "machines", func(p localapi.MachineList) ([]localapi.Machine, string) { return p.Machines, p.Next })
		walk(t, door, "provision-tokens", func(p localapi.ProvisionTokenList) ([]localapi.ProvisionToken, string) { return p.Tokens, p.Next })
		walk(t, door, "audit", func(p localapi.AuditLog) ([]localapi.AuditEvent, string) { return p.Events, p.Next })
	}
}

func TestAQconnClientAdministers(t *testing.T) {
	t.Parallel()
	m := newMesh(t, shopRoles)
	office, shop := m.pending("office"), m.pending("shop")
	office.call(system("self-authorize", authorization{m.authToken()})).ok()
	info := clientInfo{"192.0.2.7", "made up", []device{{"front", "printer"}}, []string{"scan"}, []string{"till"}}
	shop.call(system("update-client-info", info)).ok()
	fingerprint := digest(shop.cert.Raw)
	record := func() listed { return payloadOf[[]listed](office.call(listMachines))[1] }
	meshtest.Equal(t, "the status", record().Status, 1)

	office.call(system("admin/client/auth", adminChange{fingerprint, []string{"print"}, []string{"printer"}})).ok()
	shop.becomes(stateConnected)
	got := record()
	meshtest.Contains(t, got.RemoteIP, "127.")
	meshtest.Equal(t, "the record", got, listed{
		fingerprint, "shop", 2, got.Created, shop.cert.NotAfter.Unix(), got.Updated, info.MachineIP, got.RemoteIP,
		info.Devices, info.Messages, []string{"print"}, []string{"printer"}, true, info.Roles,
	})

	office.call(system("admin/client/set-roles", adminChange{Fingerprint: fingerprint, Roles: []string{"nobody"}})).fails("invalid request")
	office.call(system("admin/client/set-roles", adminChange{Fingerprint: fingerprint})).ok()
	meshtest.Equal(t, "the roles", record().Roles, nil)
	office.call(system("admin/client/revoke", adminChange{Fingerprint: make([]byte, 16)})).fails("invalid request")
	office.call(system("admin/client/revoke", adminChange{Fingerprint: fingerprint})).ok()
	shop.closes("client revoked")
	meshtest.Equal(t, "the status", record().Status, 3)
	for _, action := range []string{"self-authorize", "admin/client/auth", "admin/client/set-roles", "admin/client/revoke"} {
		meshtest.Equal(t, "who did "+action, m.events(action, "ok")[0].Actor, "office")
	}
	meshtest.Equal(t, "audited enrolments", len(m.events("provision-csr", "ok")), 2)
}

func TestRefusalsCannotFillTheStore(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	noisy, quiet := m.pending("noisy"), m.pending("quiet")
	const each = 500
	before := len(m.Audit())
	for i := range each {
		noisy.start(printOn("shop"))
		noisy.start(printOn(fmt.Sprint("shop-", i)))
	}
	noisy.sync()
	quiet.call(printOn("office")).fails("invalid connection state")
	m.Stop()
	m.Start()

	events, total := m.Audit()[before:], 0
	for _, event := range events {
		total += event.Count
	}
	meshtest.Equal(t, "the repeats of the first", events[0].Count, each)
	meshtest.Equal(t, "the refusals that were counted", total, 2*each+1)
	meshtest.Equal(t, "they take few entries", len(events) < 100, true)
	meshtest.Equal(t, "another machine's refusal", events[len(events)-1].Action, "call office print")
}
