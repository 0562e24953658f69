package console

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

const siteLinks = `<a id="site-([^"]*)"`

func (s site) label(machine, text string) {
	s.T.Helper()
	labels := make(protocol.Labels)
	for pair := range strings.SplitSeq(text, ",") {
		key, value, _ := strings.Cut(pair, "=")
		labels[key] = value
	}
	s.Do(http.MethodPut, "/v1/admin/machines/"+machine+"/labels", meshtest.JSON(localapi.LabelAssignment{Labels: labels})).OK()
}

// dark adds approved machines that never come online, each at the site that its name begins with.
func (s site) dark(names ...string) {
	s.T.Helper()
	s.provision(names...)
	for _, name := range names {
		approval := localapi.Approval{Labels: protocol.Labels{"site": name[:strings.LastIndex(name, "-")]}}
		s.Do(http.MethodPost, "/v1/admin/machines/"+name+"/approve", meshtest.JSON(approval)).OK()
	}
}

// towns has one site that is down, one partly so, one that is up, one that only waits, and a machine with no site.
func towns(t *testing.T) (*meshtest.Mesh, site) {
	mesh, s := newMesh(t)
	mesh.Join("office", []string{"office"})
	for _, town := range []string{"lyon", "albi"} {
		mesh.Join(town+"-till", []string{"shop"})
		s.label(town+"-till", "tier=gold,site="+town)
	}
	s.dark("paris-till", "paris-printer", "lyon-printer", "albi-stolen")
	s.Do(http.MethodPost, "/v1/admin/machines/albi-stolen/revoke", "").OK()
	s.provision("nice-till")
	s.label("nice-till", "site=nice")
	return mesh, s
}

func TestSitesAreCountedAndTheWorstComesFirst(t *testing.T) {
	t.Parallel()
	_, s := towns(t)
	list := func(query string) localapi.SiteList {
		return meshtest.Decode[localapi.SiteList](s.Do(http.MethodGet, "/v1/admin/sites?"+query, ""))
	}
	none := []string{}
	all := []localapi.Site{
		{Name: "paris", Offline: 2, OfflineMachines: []string{"paris-printer", "paris-till"}},
		{Name: "lyon", Online: 1, Offline: 1, OfflineMachines: []string{"lyon-printer"}},
		{Name: "nice", Waiting: 1, OfflineMachines: none},
		{Name: "albi", Online: 1, OfflineMachines: none},
	}
	meshtest.Equal(t, "the list", list(""), localapi.SiteList{Sites: all, Count: 4, Down: 1, Degraded: 1, NoSite: localapi.Site{Online: 1, OfflineMachines: none}})
	first := list("limit=3")
	second := list("limit=3&after=" + first.Next)
	meshtest.Equal(t, "the pages", [][]localapi.Site{first.Sites, second.Sites}, [][]localapi.Site{all[:3], all[3:]})
	meshtest.Equal(t, "the cursor of the last", second.Next, "")
	gold := list("where=Tier%3Dgold")
	meshtest.Equal(t, "with a selector", fmt.Sprint(gold.Where, gold.Count, gold.Degraded), "tier=gold2 0")
	for _, query := range []string{"where=", "where=a%3D%3Db", "after=paris", "after=-1"} {
		s.Do(http.MethodGet, "/v1/admin/sites?"+query, "").Fails(protocol.InvalidRequest)
	}

	viewer := s.signIn("vic", "viewer")
	meshtest.Equal(t, "a search", find(viewer.get("/sites?q=LY&where=", http.StatusOK), siteLinks), []string{"lyon"})
	meshtest.Equal(t, "the page", find(viewer.get("/sites", http.StatusOK), siteLinks), []string{"paris", "lyon", "nice", "albi", ""})
	links := find(viewer.last, `<a id="site-[^"]*" href="([^"]+)"`)
	meshtest.Equal(t, "the machines of the second", find(viewer.get(links[1], http.StatusOK), machineLinks), []string{"lyon-printer", "lyon-till"})
	meshtest.Equal(t, "how they look", find(viewer.last, `class="pill \w+">(\w+)`), []string{"offline", "online"})
	meshtest.Equal(t, "those with no site", find(viewer.get(links[4], http.StatusOK), machineLinks), []string{"office"})
}

func TestMachinesAreFilteredBySelectorAndPresence(t *testing.T) {
	t.Parallel()
	_, s := towns(t)
	viewer := s.signIn("vic", "viewer")
	for query, want := range map[string][]string{
		"q=&where=site%3Dparis&status=&online=": {"paris-printer", "paris-till"},
		"where=+site+,+!tier&status=approved":   {"lyon-printer", "paris-printer", "paris-till"},
		"where=site%3Dlyon&online=false":        {"lyon-printer"},
		"online=true":                           {"albi-till", "lyon-till", "office"},
	} {
		meshtest.Equal(t, query, find(viewer.get("/machines?"+query, http.StatusOK), machineLinks), want)
	}
	for _, path := range []string{"/machines", "/sites"} {
		meshtest.Contains(t, find(viewer.get(path+"?where=a%3D%3Db", http.StatusBadRequest), alerts)[0], `"a==b" is malformed`)
		meshtest.Contains(t, viewer.last, `name="where" value="a==b"`)
		meshtest.Equal(t, "the rows", find(viewer.last, `(<tr)`), nil)
	}
}

// confirm sends the form of the page that asks, as a browser without scripts does.
func (o *operator) confirm(form url.Values, status int) string {
	o.T.Helper()
	form["machine"], form["change"] = find(o.last, `name="machine" value="(\w+)"`), find(o.last, `name="change" value="(\w+)"`)
	return o.post(find(o.last, `action="(/change[^"]*)"`)[0], form, status)
}

func TestAChangeToManyShowsItsCountAndTouchesOnlyThoseItCounted(t *testing.T) {
	t.Parallel()
	_, s := towns(t)
	admin := s.signIn("ann", "admin")
	standing := func(name string) string {
		m := s.record(name)
		return fmt.Sprint(m.Status, m.Roles, m.Labels)
	}

	meshtest.Contains(t, admin.get("/change?change=labels&all=on&where=tier%3Dgold", http.StatusOK), "Label 2 machines?", "albi-till", "lyon-till")
	s.label("paris-till", "site=paris,tier=gold")
	meshtest.Contains(t, admin.confirm(url.Values{"labels": {"ring=1, b@d=x"}}, http.StatusBadRequest), "b@d=x", "Label 2 machines?", `value="ring=1, b@d=x"`)
	meshtest.Contains(t, admin.confirm(url.Values{"site": {""}}, http.StatusBadRequest), "No label is given")
	admin.confirm(url.Values{"site": {""}, "labels": {"Ring=1"}, "remove": {"Tier"}}, http.StatusOK)
	meshtest.Equal(t, "the list that it leads back to", find(admin.last, machineLinks), []string{"paris-till"})
	meshtest.Equal(t, "one that was counted", standing("lyon-till"), "approved[shop] ring=1,site=lyon")
	meshtest.Equal(t, "one that matched later", standing("paris-till"), "approved[] site=paris,tier=gold")

	meshtest.Contains(t, admin.get("/change?change=approve&all=on", http.StatusOK), "Approve 1 machine?", "leaves out 7 machines")
	admin.confirm(url.Values{"role": {"shop"}, "labels": {"ring=2"}}, http.StatusOK)
	meshtest.Equal(t, "the approved one", standing("nice-till"), "approved[shop] ring=2,site=nice")

	admin.get("/change?change=roles&machine="+s.record("paris-till").ID+"&machine="+s.record("lyon-till").ID, http.StatusOK)
	admin.confirm(url.Values{"role": {"office"}}, http.StatusOK)
	meshtest.Equal(t, "the roles", slices.Concat(s.record("paris-till").Roles, s.record("lyon-till").Roles), []string{"office", "office"})

	meshtest.Contains(t, admin.get("/change?change=revoke&all=on&where=site&online=false&q=paris", http.StatusOK), "Revoke 2 machines?")
	meshtest.Equal(t, "before the answer", s.record("paris-till").Status, "approved")
	admin.confirm(url.Values{}, http.StatusOK)
	meshtest.Equal(t, "the revoked", find(admin.get("/machines?status=revoked", http.StatusOK), machineLinks), []string{"albi-stolen", "paris-printer", "paris-till"})

	meshtest.Contains(t, admin.get("/change?change=revoke&where=site", http.StatusBadRequest), "Select from 1")
	viewer := s.signIn("vic", "viewer")
	viewer.get("/change?change=revoke&all=on", http.StatusForbidden)
	viewer.post("/change", url.Values{"change": {"revoke"}, "machine": {s.record("office").ID}}, http.StatusForbidden)
	meshtest.Equal(t, "after a viewer's try", s.record("office").Status, "approved")
}

func TestEveryWayInTakesLabels(t *testing.T) {
	t.Parallel()
	_, s := newMesh(t)
	admin := s.signIn("ann", "admin")
	with := func(form url.Values) url.Values {
		form["site"], form["labels"] = []string{" Paris "}, []string{"tier=gold ring=1"}
		return form
	}
	const want = "ring=1,site=paris,tier=gold"

	s.provision("depot")
	depot := "/machines/" + s.record("depot").ID
	meshtest.Contains(t, admin.post(depot+"/approve", with(url.Values{}), http.StatusOK), `value="paris"`, `value="ring=1, tier=gold"`)
	meshtest.Equal(t, "after approval", s.record("depot").Labels.String(), want)
	meshtest.Contains(t, admin.post(depot+"/labels", url.Values{"site": {"a"}, "labels": {"site=b"}}, http.StatusBadRequest), "both b and a")
	admin.post(depot+"/labels", url.Values{"site": {""}, "labels": {""}}, http.StatusOK)
	meshtest.Equal(t, "after clearing", s.record("depot").Labels.String(), "")

	code, register := s.apply("till", "")
	admin.post("/enrol", with(url.Values{"user_code": {code}, "decision": {"approve"}}), http.StatusOK)
	register()
	meshtest.Equal(t, "by a code", s.record("till").Labels.String(), want)
}

func TestMachinesThatWaitWithACodeAreListedWithoutIt(t *testing.T) {
	t.Parallel()
	_, s := newMesh(t)
	admin := s.signIn("ann", "admin")
	s.ask(url.Values{}) // an operator's login is no machine
	codes := make(map[string]string)
	for _, name := range []string{"approved", "denied", "first", "second"} {
		codes[name], _ = s.apply(name, "Model of "+name)
	}
	s.Do(http.MethodPost, "/v1/admin/codes/"+codes["approved"]+"/approve", "").OK()
	s.Do(http.MethodPost, "/v1/admin/codes/"+codes["denied"]+"/deny", "").OK()

	page := admin.get("/enrol", http.StatusOK)
	meshtest.Equal(t, "the newest first", find(page, `Model of (\w+)`), []string{"second", "first"})
	meshtest.Contains(t, admin.get("/", http.StatusOK), `href="/enrol">2 machines`)
	shown := page + admin.last + s.Do(http.MethodGet, "/v1/admin/codes", "").OK().Body
	for _, code := range codes {
		meshtest.Equal(t, "a code shows", strings.Contains(shown, code) || strings.Contains(shown, strings.ReplaceAll(code, "-", "")), false)
	}
	cut := meshtest.Decode[localapi.ApplicantList](s.Do(http.MethodGet, "/v1/admin/codes?limit=1", ""))
	meshtest.Equal(t, "a list that is cut", fmt.Sprint(len(cut.Applicants), cut.More), "1 true")
	viewer := s.signIn("vic", "viewer")
	meshtest.Equal(t, "what a viewer sees of them", find(viewer.get("/enrol", http.StatusOK)+viewer.get("/", http.StatusOK), `(Model of|2 machines)`), nil)
}

func TestAMachinesPageExplainsACall(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	office, shop := mesh.Join("office", []string{"office"}), mesh.Join("shop", []string{"shop"})
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))
	office.Call("@printer/print", "").OK()
	viewer := s.signIn("vic", "viewer")
	ask := func(from *meshtest.Machine, query string) string {
		return viewer.get("/machines/"+from.Status().ID+"?"+query, http.StatusOK)
	}
	meshtest.Contains(t, ask(office, "to=@printer&message=print"), "<strong>Yes</strong>", "&#34;office&#34;")
	meshtest.Contains(t, ask(shop, "to=office&message=print"), "<strong>No</strong>")
	meshtest.Contains(t, find(ask(office, "to=a+b&message=print"), alerts)[0], "a b")
}

func TestATokenWithTermsIsMadeAndShownUntilItsApprovalIsOff(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	admin := s.signIn("ann", "admin")
	admin.post("/tokens/invite", url.Values{"name": {"kiosk"}, "site": {"nice"}, "expires_in": {"1h"}}, http.StatusOK)
	terms := url.Values{"role": {"shop"}, "site": {"paris"}, "approve": {"on"}, "max_uses": {"5"}, "expires_in": {"7d"}}
	token := find(admin.post("/tokens", terms, http.StatusOK), `qmesh://(\w+)@`)[0]
	till := mesh.Machine("till", func(c *sidecar.Config) { c.ProvisionToken = token }).Start()
	till.Reaches(localapi.Connected)
	meshtest.Equal(t, "what it was given", fmt.Sprint(till.Status().Roles, s.record("till").Labels), "[shop] site=paris")
	meshtest.Contains(t, admin.get("/tokens", http.StatusOK), ">approves<", "1 of 5 used", "in 7 days", "site=paris", "site=nice")

	meshtest.Contains(t, admin.post("/machines/"+till.Status().ID+"/revoke", url.Values{}, http.StatusOK), "Revoked.", "no longer approves")
	meshtest.Contains(t, admin.get("/tokens", http.StatusOK), ">approval off<")
	meshtest.Contains(t, admin.post("/tokens", url.Values{"max_uses": {"0"}}, http.StatusBadRequest), "a number from 1")
}
