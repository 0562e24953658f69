package signin

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestEveryRefusedCookieGetsTheSame401(t *testing.T) {
	t.Parallel()
	h := newHub(t, func(c *broker.Config) {
		c.Web.BindIP, c.Web.BindUserAgent, c.Web.TrustedProxies = true, true, []string{"127.0.0.0/8"}
	})
	ada, gone := h.operator("ada"), h.operator("bob")
	h.Do(http.MethodDelete, "/v1/admin/sessions/"+strings.Split(gone.cookies[sessionCookie], ".")[1], "").OK()
	cookie := ada.cookies[sessionCookie]
	showing := func(cookie string) *browser {
		b := h.browser()
		b.cookies[sessionCookie] = cookie
		return b
	}
	first := map[string]string{machines: h.browser().get(machines).is(http.StatusUnauthorized).body, "/machines": gone.get("/machines").body}
	for reason, b := range map[string]*browser{
		"its MAC is wrong":                  showing(cookie + "A"),
		"its version is missing or unknown": showing(`"\`),
		"it is malformed":                   showing(cookie + "."),
		"its signing key is unknown":        showing("v1.a.b.c"),
		"its session was revoked":           gone,
		"from another IP address":           ada.with("X-Forwarded-For", "192.0.2.1"),
		"from another user agent":           ada.with("User-Agent", "another"),
	} {
		for path, want := range first {
			got := b.get(path).is(http.StatusUnauthorized)
			meshtest.Equal(t, reason, got.body, want)
			meshtest.Equal(t, "the cookies that are set", got.header.Get("Set-Cookie"), "")
		}
		h.audited(reason)
	}
	ada.get(machines).is(http.StatusOK)
}

func TestTheCSRFTokenGuardsEveryChangeAndRotates(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	h.account("ada")
	ada := h.browser()
	ada.get("/login")
	ada.submit("/login", url.Values{"name": {"ada"}, "password": {password}, "csrf_token": {"wrong"}}).is(http.StatusForbidden)
	old := ada.cookies[csrfCookie]
	set := ada.signIn("ada", password, "/").is(http.StatusSeeOther).header.Values("Set-Cookie")
	meshtest.Contains(t, set[0], sessionCookie+"=v1.", "; Path=/; HttpOnly; Secure; SameSite=Lax")
	refuses := func(token string) {
		t.Helper()
		ada.do(http.MethodPost, tokens, "{}", "X-CSRF-Token", token).is(http.StatusForbidden)
		ada.submit("/tokens", url.Values{"csrf_token": {token}}).is(http.StatusForbidden)
	}
	rotated := func() {
		t.Helper()
		refuses(old)
		page := ada.get("/tokens").is(http.StatusOK)
		refuses(old)
		old = ada.cookies[csrfCookie]
		meshtest.Contains(t, page.body, `value="`+old+`"`)
		ada.api(http.MethodPost, tokens, "{}").is(http.StatusOK)
	}
	rotated()
	refuses("")
	forged := ada.with("Accept", "*/*")
	forged.cookies[csrfCookie] = "the same in cookie and field"
	forged.submit("/tokens", url.Values{}).is(http.StatusForbidden)
	ada.with("Sec-Fetch-Site", "cross-site").submit("/tokens", url.Values{}).is(http.StatusForbidden)
	h.audited("the CSRF token is missing")

	h.setRoles("ada", "admin", "viewer")
	rotated()
	ada.submit("/csrf", url.Values{}).is(http.StatusSeeOther)
	rotated()
	before := ada.with("Accept", "*/*")
	ada.submit("/logout", url.Values{}).is(http.StatusSeeOther)
	meshtest.Equal(t, "the cookies left", len(ada.cookies), 0)
	before.api(http.MethodPost, tokens, "{}").is(http.StatusUnauthorized)
	ada.signIn("ada", password, "/").is(http.StatusSeeOther)
	rotated()
	meshtest.Equal(t, "the tokens", len(meshtest.Decode[localapi.ProvisionTokenList](h.Do(http.MethodGet, tokens, "")).Tokens), 1+4)
}

func TestBreakGlassIsSetOnTheHubAndHidesItsNames(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada, order := h.operator("ada"), meshtest.JSON(localapi.BreakGlass{Password: password})
	ada.api(http.MethodPut, "/v1/admin/break-glass/bob", order).is(http.StatusForbidden)
	meshtest.Equal(t, "through a machine", h.Join("office", []string{"admin"}).Do(http.MethodPut, "/v1/admin/break-glass/bob", order).Status, http.StatusForbidden)
	b := h.browser()
	unknown, wrong := b.signIn("bob", password, "/").is(http.StatusUnauthorized), b.signIn("ada", password+"!", "/").is(http.StatusUnauthorized)
	meshtest.Equal(t, "the answer for an unknown name", strings.ReplaceAll(unknown.body, `"bob"`, `"ada"`), wrong.body)
	meshtest.Equal(t, "where it leads", b.signIn("ada", password, "//elsewhere.invalid").header.Get("Location"), "/")
}

func TestARestoreVoidsSessionsAndInvites(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada, invite := h.operator("ada"), h.invite(localapi.NewInvite{Name: "shop"})
	login := h.bearer(h.login(ada).AccessToken)
	backup := login.get("/v1/admin/backup").is(http.StatusOK).body
	h.Stop()
	h.Start()
	ada.get(machines).is(http.StatusOK)
	login.get(machines).is(http.StatusOK)

	h.Stop()
	_, err := broker.Restore(t.Context(), h.Config, strings.NewReader(backup), true)
	meshtest.Must(t, err)
	h.Start()
	ada.get(machines).is(http.StatusUnauthorized)
	login.get(machines).is(http.StatusUnauthorized)
	refused(h.up("shop", invite.Join), "token")
	h.browser().signIn("ada", password, "/").is(http.StatusSeeOther)
}
