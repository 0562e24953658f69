package signin

import (
	"html"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// sending gives the ID token and userinfo these members, in place of the usual email and groups.
func sending(idToken, userinfo string) func(*answer) {
	return func(a *answer) {
		a.Email, a.Groups = "", nil
		a.userinfo = a.idClaims
		a.more, a.userinfo.more = idToken, userinfo
	}
}

func (h *hub) readGroupsFrom(claim string) {
	h.T.Helper()
	h.Config.Web.OIDC[0].GroupsClaim = claim
	meshtest.Must(h.T, h.Broker.Reload(h.T.Context(), h.Config))
}

// refuses expects the reason both on the page and in the audit log.
func (p *provider) refuses(h *hub, tune func(*answer), reason ...string) {
	p.t.Helper()
	b := h.browser()
	meshtest.Contains(p.t, html.UnescapeString(p.signIn(b, tune).is(http.StatusUnauthorized).body), reason...)
	meshtest.Equal(p.t, "the session", b.cookies[sessionCookie], "")
	var details strings.Builder
	for _, event := range h.Audit() {
		details.WriteString(event.Detail + "\n")
	}
	meshtest.Contains(p.t, details.String(), reason...)
}

func TestABackdatedIDTokenWorksByDefault(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	backdated := func(a *answer) { a.IssuedAt = in(-305 * time.Second); a.NotBefore = a.IssuedAt }
	p.operator(h, backdated)

	h.Config.Web.OIDC[0].MaxTokenAge = protocol.Duration(300 * time.Second)
	meshtest.Must(t, h.Broker.Reload(t.Context(), h.Config))
	p.signIn(h.browser(), backdated).is(http.StatusUnauthorized)
	h.audited("max_token_age is 5m")
}

func TestGroupsAreFoundAsProvidersSendThem(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	for _, c := range []struct{ claim, members string }{
		{"groups", `"groups":"admins"`},
		{"groups", `"groups":[7,null,"admins"]`},
		{"realm_access.roles", `"realm_access":{"roles":["admins"]}`},
		{"resource_access.mesh.example.com.roles", `"resource_access":{"mesh":{"roles":[]},"mesh.example.com":{"roles":["admins"]}}`},
		{"https://example.com/groups", `"https://example.com/groups":["admins"]`},
		{"https://example.com/app.roles", `"https://example.com/app":{"roles":["admins"]}`},
		{"urn:zitadel:iam:org:project:roles", `"urn:zitadel:iam:org:project:roles":{"admins":{"2019":"example.com"}}`},
	} {
		h.readGroupsFrom(c.claim)
		p.operator(h, sending(c.members, "")).get(tokens).is(http.StatusOK)
		p.operator(h, sending(`"groups":null`, c.members)).get(tokens).is(http.StatusOK)
	}
}

func TestARefusalNamesTheGroupsThatCame(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	p.refuses(h, inGroups("a", "b", "c", "d", "e", "f", "/admins"), `"/admins"`, "write it so under groups")
	p.refuses(h, inGroups("Staff"), `"Staff"`, "write it so under groups")
	p.refuses(h, inGroups("guests", "<b>"), `"guests"`, "list one under groups")
	p.refuses(h, sending(`"groups":[]`, ""), `"groups" is empty`)
	p.refuses(h, sending(`"groups":{"admins":false}`, ""), "is an object", `"admins"`)
	p.refuses(h, sending(`"groups":[{"name":"admins"}]`, ""), "holds no names")
	p.refuses(h, sending(`"roles":["admins"]`, `"teams":["admins"]`), `no claim "groups"`, "roles, teams", "groups_claim")
	h.readGroupsFrom("realm_access")
	p.refuses(h, sending(`"realm_access":{"roles":["admins"]}`, ""), "is an object", `"roles"`)
	meshtest.Equal(t, "the operators", len(h.users()), 0)
}

func TestGroupsThatAreWithheldAreNotTakenForNone(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	ada := p.operator(h)
	const overage = `"_claim_names":{"groups":"src1"},"_claim_sources":{"src1":{"endpoint":"https://127.0.0.1:1/getMemberObjects"}}`
	p.refuses(h, sending(overage, ""), "overage", "_claim_names", "assigned to the application")
	p.refuses(h, func(a *answer) { sending(`"hasgroups":true`, "")(a); a.userinfo.Subject = "" }, "hasgroups")
	p.operator(h, sending(overage, `"groups":["admins"]`))
	h.readGroupsFrom("realm_access.roles")
	p.refuses(h, func(a *answer) { sending("", "")(a); a.access = `{"realm_access":{"roles":["admins"]}}` }, "in the access token alone", "Add to ID token")
	ada.get(tokens).is(http.StatusOK)

	// Providers leave the claim out for someone who has left their last group.
	p.refuses(h, sending("", ""), `no claim "realm_access.roles"`)
	ada.get(tokens).is(http.StatusForbidden)
}

func TestOnlyAVerifiedEmailGivesARole(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	p.config.GroupsClaim = "email"
	p.config.Groups = []broker.Group{{Name: "ada@example.com", Roles: []string{"admin"}}, {Name: "+15550100", Roles: []string{"admin"}}}
	h := newHub(t, p.configure)
	const email, verified = `"email":"ada@example.com"`, `"email":"ada@example.com","email_verified":`
	for _, c := range [][2]string{
		{verified + `false`, ""}, {verified + `"false"`, ""}, {verified + `null`, ""}, {verified + `0`, ""}, {email, ""}, {email, email},
		{"", verified + `false`}, {"", email}, {email, verified + `false`}, {verified + `false`, verified + `true`},
		{email, `"email":"eve@example.com","email_verified":true`}, {`"email_verified":true`, email},
		{verified + `false,"xms_edov":true`, ""}, {email + `,"xms_edov":false`, ""},
	} {
		p.refuses(h, sending(c[0], c[1]), "has not verified", "email_verified")
	}
	meshtest.Equal(t, "the operators", len(h.users()), 0)

	var ada *browser
	for _, c := range [][2]string{{verified + `true`, ""}, {verified + `"true"`, ""}, {"", verified + `true`}, {email, verified + `true`}, {email + `,"xms_edov":true`, ""}} {
		ada = p.operator(h, sending(c[0], c[1]))
		ada.get(tokens).is(http.StatusOK)
	}
	p.refuses(h, sending(verified+`false`, ""), "has not verified")
	ada.get(tokens).is(http.StatusForbidden)

	h.readGroupsFrom("phone_number")
	p.refuses(h, sending(`"phone_number":"+15550100"`, ""), "phone_number_verified")
	p.operator(h, sending(`"phone_number":"+15550100","phone_number_verified":true`, ""))
}

func TestARevokedOperatorIsNotBlamedOnGroups(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	p.operator(h)
	h.Do(http.MethodPost, "/v1/admin/users/ada@example.com/revoke", "").OK()
	p.signIn(h.browser()).is(http.StatusUnauthorized)
	h.audited("ada@example.com from sso is revoked; ")
	h.setRoles("ada@example.com", []string{}...)
	p.signIn(h.browser()).is(http.StatusUnauthorized)
	h.audited("an admin has taken all roles")
}

func TestAMisspeltIssuerIsNamed(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	own := p.config.Issuer
	p.config.Issuer += "/"
	page := newHub(t, p.configure).browser().get("/login/start?provider=sso").is(http.StatusConflict).body
	meshtest.Contains(t, html.UnescapeString(page), `calls itself "`+own+`"`, "issuer")
}
