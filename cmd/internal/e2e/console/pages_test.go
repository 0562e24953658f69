package console

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const (
	machineLinks = `href="/machines/[0-9a-f]+">([^<]+)</a>`
	alerts       = `(?s)role="alert">(.*?)</div>`
)

// furnish gives every list an entry, and returns a page of each kind with a text that an admin sees on it.
func furnish(mesh *meshtest.Mesh, s site) map[string]string {
	office := mesh.Join("office", []string{"office", "shop"})
	office.Offer("front", "printer", "print", meshtest.App(s.T, meshtest.Echo))
	office.Call("@printer/print", "").OK()
	office.Do(http.MethodPut, "/v1/secrets/tls", "key").OK()
	office.Do(http.MethodPost, "/v1/logs/sales/changes?doc=1", "sale").OK()
	meshtest.Until(s.T, "the broker has the log", func() bool { return strings.Contains(s.Do(http.MethodGet, "/v1/admin/logs", "").Body, "sales") })
	s.Do(http.MethodPost, "/v1/admin/invites", `{"name":"kiosk","roles":["shop"]}`).OK()
	s.Do(http.MethodPost, "/v1/admin/api-keys", `{"name":"deploy","roles":["viewer"],"public_key":"11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo="}`).OK()
	longest := strings.Repeat("w", 63)
	s.provision("depot", longest)
	s.label("office", "site=head-office")
	s.label(longest, "site="+longest+","+longest+"="+longest)
	code, _ := s.apply("till", "Raspberry Pi 5")
	return map[string]string{
		"/": "1 answered", "/machines": "depot", "/machines/" + office.Status().ID: "printer", "/machines/" + s.record("depot").ID: "pending",
		"/enrol": "qmesh up " + s.address, "/enrol?user_code=" + code: "Raspberry Pi 5",
		"/device": "qmesh login", "/device?user_code=" + s.ask(url.Values{}).UserCode: "Log in as me",
		"/machines/" + s.record(longest).ID: longest, "/tokens": "kiosk", "/data": "sales", "/data?secrets=a": "tls", "/operators": "deploy", "/audit": "admin/client/auth",
		"/brokers": s.address, "/sites": "head-office", "/data/logs/sales": "its readers", "/change?change=labels&all=on": longest,
	}
}

func TestEveryPageShowsWhatItsOperatorMaySee(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	admin, viewer, auditor := s.signIn("ann", "admin"), s.signIn("vic", "viewer"), s.signIn("aud", "auditor")
	for path, start := range map[string]string{"/": "No machine has joined", "/machines": "No machine has joined", "/data": "qmesh secret put", "/operators": "No script has a key"} {
		meshtest.Contains(t, admin.get(path, http.StatusOK), start)
	}
	for path, text := range furnish(mesh, s) {
		meshtest.Contains(t, admin.get(path, http.StatusOK), text)
		section, _, _ := strings.Cut(strings.ReplaceAll(path[1:], "?", "/"), "/")
		for o, sections := range map[*operator][]string{viewer: {"", "sites", "machines", "device"}, auditor: {"audit", "device"}} {
			switch {
			case slices.Contains(sections, section):
				meshtest.Contains(t, o.get(path, http.StatusOK), text)
				continue
			case path == "/":
				meshtest.Contains(t, o.get(path, http.StatusOK), "<title>Audit log")
				meshtest.Equal(t, "the first page shows "+text, strings.Contains(o.last, text), false)
				continue
			case slices.Contains([]string{"tokens", "data", "operators"}, section) && path != "/data/logs/sales" || path == "/enrol": // each part speaks for itself
				o.get(path, http.StatusOK)
			default:
				o.get(path, http.StatusForbidden)
			}
			meshtest.Contains(t, o.last, "Your roles lack the right")
			meshtest.Equal(t, path+" shows "+text, strings.Contains(o.last, text), false)
		}
	}
	meshtest.Contains(t, admin.get("/nowhere", http.StatusNotFound), "There is no such page")
}

func TestAnOperatorIsOfferedOnlyWhatTheirRolesAllow(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	admin, viewer := s.signIn("ann", "admin"), s.signIn("vic", "viewer")
	const forms = `method="post" action="(/[a-z]+)`
	for path := range furnish(mesh, s) {
		if !slices.Contains([]string{"/audit", "/brokers", "/data/logs/sales"}, path) && !strings.HasPrefix(path, "/change") && !strings.Contains(path, "user_code") {
			meshtest.Equal(t, "a viewer's forms on "+path, find(viewer.get(path, http.StatusOK), `(?s)<main.*`+forms), nil)
		}
	}
	depot := "/machines/" + s.record("depot").ID
	meshtest.Contains(t, admin.get(depot, http.StatusOK), depot+"/approve", depot+"/revoke")
	meshtest.Contains(t, viewer.post(depot+"/approve", url.Values{}, http.StatusForbidden), "Your roles lack the right")
	meshtest.Equal(t, "the status", s.record("depot").Status, "pending")
}

// walk follows a list to its end, and returns what the pattern finds on each page.
func (o *operator) walk(path, pattern string) (pages [][]string) {
	o.T.Helper()
	for next := []string{path}; next != nil; next = find(o.last, `rel="next" href="([^"]+)"`) {
		pages = append(pages, find(o.get(next[0], http.StatusOK), pattern))
	}
	return pages
}

func TestListsAreSearchedAndPaged(t *testing.T) {
	t.Parallel()
	_, s := newMesh(t)
	names, admin := shops(120), s.signIn("ann", "admin")
	s.provision(names...)
	s.Approve(names[7], "office")
	for query, want := range map[string][]string{
		"": names, "q=+SHOP-000": names[:100], "q=office": names[7:8], "q=" + s.record(names[9]).ID: names[9:10], "status=approved": names[7:8],
		"q=shop-000&status=waiting": slices.Concat(names[:7], names[8:100]),
	} {
		meshtest.Equal(t, "the pages for "+query, admin.walk("/machines?"+query, machineLinks), slices.Collect(slices.Chunk(want, 50)))
	}
	meshtest.Contains(t, admin.get("/machines?q=none", http.StatusOK), "No machine matches")

	events := append(slices.Clone(names), names[7])
	slices.Reverse(events)
	pages := admin.walk("/audit", machineLinks)
	meshtest.Equal(t, "the events, newest first", slices.Concat(pages...), events)
	meshtest.Equal(t, "the pages of events", len(pages), 3)
	meshtest.Contains(t, admin.last, "First page")
	meshtest.Equal(t, "one machine's events", admin.walk("/audit?machine="+names[7], machineLinks), [][]string{{names[7], names[7]}})
}

func TestFaultsSpeakOfTheConsoleAndNotOfTheCommandLine(t *testing.T) {
	t.Parallel()
	_, s := newMesh(t)
	admin := s.signIn("ann", "admin")
	s.provision("shop")
	s.Approve("shop")
	s.provision("shop")
	code, _ := s.apply("shop", "")
	rival := find(admin.get("/machines?status=waiting", http.StatusOK), `name="machine" value="(\w+)"`)[0]
	for _, c := range []struct {
		path   string
		form   url.Values
		status int
		hint   string
	}{
		{"/enrol", url.Values{"user_code": {code}, "decision": {"approve"}}, http.StatusConflict, "tick the box"},
		{"/tokens/invite", url.Values{"name": {"shop"}, "expires_in": {"1h"}}, http.StatusConflict, "tick the box"},
		{"/machines/" + rival + "/approve", url.Values{}, http.StatusConflict, "tick the box"},
		{"/machines", url.Values{"machine": {rival}}, http.StatusConflict, "Open each"},
		{"/tokens", url.Values{"approve": {"on"}}, http.StatusBadRequest, "Choose when it ends"},
		{"/tokens", url.Values{"approve": {"on"}, "max_uses": {"1"}, "role": {"admin"}}, http.StatusBadRequest, "by an invite"},
		{"/machines/gone/revoke", url.Values{}, http.StatusNotFound, "list"},
		{"/tokens/gone/revoke", url.Values{}, http.StatusNotFound, "list"},
		{"/data/secrets/gone/remove", url.Values{}, http.StatusNotFound, "list"},
		{"/operators/keys/gone/revoke", url.Values{}, http.StatusNotFound, "list"},
		{"/operators/users/gone/revoke", url.Values{}, http.StatusNotFound, "list"},
		{"/operators/sessions/gone/revoke", url.Values{}, http.StatusNotFound, "list"},
	} {
		alert := find(admin.post(c.path, c.form, c.status), alerts)[0]
		meshtest.Contains(t, alert, c.hint)
		meshtest.Equal(t, "commands and flags in "+alert, find(alert, `(qmesh|--)`), nil)
	}
}
