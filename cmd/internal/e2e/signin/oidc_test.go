package signin

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

func inGroups(groups ...string) func(*answer) { return func(a *answer) { a.Groups = groups } }

func forged[Key any](method jwt.SigningMethod, key Key) func(*answer) {
	return func(a *answer) {
		a.forge = func(token *jwt.Token) (string, error) {
			token.Method, token.Header["alg"] = method, method.Alg()
			return token.SignedString(key)
		}
	}
}

func TestABadAnswerOfAProviderSignsNobodyIn(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	stranger, err := pki.NewKey()
	meshtest.Must(t, err)
	var earlier string
	p.leave(h.browser(), "/", func(a *answer) { earlier = a.Nonce })
	for _, c := range []struct {
		reason string
		tune   func(*answer)
	}{
		{"not issued just now", func(a *answer) { a.IssuedAt = in(-601 * time.Second) }},
		{"not issued just now", func(a *answer) { a.IssuedAt = in(time.Hour) }},
		{"not issued just now", func(a *answer) { a.IssuedAt = nil }},
		{"is expired", func(a *answer) { a.ExpiresAt = in(-time.Second) }},
		{"another nonce", func(a *answer) { a.Nonce = earlier }},
		{"another nonce", func(a *answer) { a.Nonce = "" }},
		{"expected audience", func(a *answer) { a.Audience = []string{"another"} }},
		{"another client", func(a *answer) { a.Party = "another" }},
		{"different provider", func(a *answer) { a.Issuer += "/another" }},
		{"does not verify", func(a *answer) { a.Subject = "" }},
		{"does not verify", forged(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType)},
		{"does not verify", forged(jwt.SigningMethodHS256, []byte(clientSecret))},
		{"failed to verify signature", forged(jwt.SigningMethodES256, stranger)},
		{"refuses the code", func(a *answer) { a.refuse = true }},
		{"no group that gives a role", inGroups("guests")},
		{"no userinfo for this user", func(a *answer) { a.userinfo, a.Groups = a.idClaims, nil; a.userinfo.Subject = "2" }},
	} {
		b := h.browser()
		p.signIn(b, c.tune).is(http.StatusUnauthorized)
		meshtest.Equal(t, "the session after "+c.reason, b.cookies[sessionCookie], "")
		h.audited(c.reason)
	}
	meshtest.Equal(t, "the operators", len(h.users()), 0)
	p.operator(h, func(a *answer) { a.IssuedAt = in(-250 * time.Second) })
}

func TestAStateWorksOnceInItsOwnBrowser(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	ada, other := h.browser(), h.browser()
	back, own := p.leave(ada, "/audit"), p.leave(other, "/")
	other.get(back).is(http.StatusUnauthorized)
	h.browser().get(back).is(http.StatusUnauthorized)
	h.browser().get("/login/callback").is(http.StatusUnauthorized)
	again := ada.with("Accept", "*/*")
	meshtest.Equal(t, "where it leads", ada.get(back).is(http.StatusSeeOther).header.Get("Location"), "/audit")
	again.get(back).is(http.StatusUnauthorized)
	h.audited("the state is unknown, used or expired")

	code, _, _ := strings.Cut(back, "&")
	_, state, _ := strings.Cut(own, "&")
	other.get(code + "&" + state).is(http.StatusUnauthorized)
	other.get(p.leave(other, "/") + "&iss=another").is(http.StatusUnauthorized)
	other.get(p.leave(other, "/") + "&error=access_denied").is(http.StatusUnauthorized)
}

func TestSigningInLeadsToNoOtherSite(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	b := newHub(t, p.configure).browser()
	for _, next := range []string{"https://a.invalid/", "//a.invalid", `/\a.invalid`, "/\t/a.invalid", "@a.invalid", ".a.invalid", "javascript:0", "/\r\nA: b"} {
		meshtest.Equal(t, next, b.get(p.leave(b, next)).is(http.StatusSeeOther).header.Get("Location"), "/")
	}
}

func TestAUserIsIssuerAndSubject(t *testing.T) {
	t.Parallel()
	p, other := newProvider(t, "sso"), newProvider(t, "other")
	h := newHub(t, p.configure, other.configure)
	first := p.operator(h)
	p.operator(h, func(a *answer) { a.Email = "lovelace@example.com" })
	meshtest.Equal(t, "the operators", len(h.users()), 1)
	meshtest.Equal(t, "the email", h.users()[0].Email, "lovelace@example.com")

	twin := other.operator(h, func(a *answer) { a.Email, a.Groups = "lovelace@example.com", []string{"staff"} })
	twin.get(tokens).is(http.StatusForbidden)
	first.get(tokens).is(http.StatusOK)
	h.Do(http.MethodPost, "/v1/admin/users/lovelace@example.com/revoke", "").Fails(protocol.Conflict)

	h.Config.Web.OIDC = h.Config.Web.OIDC[:1]
	meshtest.Must(t, h.Broker.Reload(t.Context(), h.Config))
	twin.get(machines).is(http.StatusForbidden)
}

func TestGroupsGiveRoles(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	p.config.Groups[1].Roles = []string{"desk", "retired"} // the config has no such role
	h := newHub(t, p.configure)
	ada := p.operator(h, func(a *answer) { a.userinfo, a.Groups, a.Email = a.idClaims, nil, "" })
	ada.get(tokens).is(http.StatusOK)
	p.operator(h, inGroups("staff", "staff", "admins")).get(tokens).is(http.StatusOK)

	const user = "/v1/admin/users/ada@example.com"
	desk := p.operator(h, func(a *answer) { a.Subject, a.Email, a.Groups = "2", "bob@example.com", []string{"staff"} })
	desk.api(http.MethodPut, user+"/roles", `{"roles":["viewer"]}`).is(http.StatusOK)
	desk.api(http.MethodDelete, user+"/roles", "").is(http.StatusForbidden)
	desk.api(http.MethodDelete, user, "").is(http.StatusForbidden)
	ada.get(tokens).is(http.StatusForbidden)
	ada.get(machines).is(http.StatusOK)
	p.signIn(h.browser(), inGroups("guests")).is(http.StatusUnauthorized)
	ada.get(machines).is(http.StatusForbidden)

	p.operator(h, inGroups("staff"))
	h.Do(http.MethodPost, user+"/revoke", "").OK()
	p.signIn(h.browser(), inGroups("staff")).is(http.StatusUnauthorized)
	h.Do(http.MethodDelete, user, "").OK()
	p.operator(h)
}

func TestAProvidersKeysAreCachedAndFollowed(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	p.operator(h)
	p.operator(h)
	p.locked(func() { meshtest.Equal(t, "the fetches", p.keysFetched, 1) })
	old := p.key
	p.rotate()
	p.operator(h)
	p.signIn(h.browser(), forged(jwt.SigningMethodES256, old)).is(http.StatusUnauthorized)
}

func TestAProviderThatIsDownAtStartHoldsUpNothing(t *testing.T) {
	t.Parallel()
	p, other := newProvider(t, "sso"), newProvider(t, "other")
	p.locked(func() { p.down = true })
	h := newHub(t, p.configure, other.configure)
	office, shop := h.Join("office", []string{"caller"}), h.Join("shop", []string{"caller"})
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))
	office.Call("@printer/print", "a job").OK()
	meshtest.Contains(t, h.browser().get("/login/start?provider=sso").is(protocol.BrokerUnreachable.Status()).body, "break-glass")
	h.operator("ada")
	other.operator(h)
	p.locked(func() { p.down = false })
	p.operator(h)
}

func TestTheSecretIsNeverSentInTheClear(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	plain := meshtest.App(t, func(http.ResponseWriter, *http.Request) { t.Error("the broker has used plain HTTP") })
	p.locked(func() { p.tokenURL = plain })
	p.signIn(newHub(t, p.configure).browser()).is(http.StatusUnauthorized)
}

func TestTheConfigOfAProviderIsChecked(t *testing.T) {
	t.Parallel()
	sound := newProvider(t, "sso").config
	for fault, tune := range map[string]func(*broker.Provider){
		"issuer: it must be a URL that starts with https": func(p *broker.Provider) { p.Issuer = "http://a.invalid" },
		"redirect_url: it must start with https":          func(p *broker.Provider) { p.RedirectURL = "http://a.invalid/login/callback" },
		"scopes: they must include openid":                func(p *broker.Provider) { p.Scopes = []string{"email"} },
		"max_token_age: it is at most":                    func(p *broker.Provider) { p.MaxTokenAge = protocol.Duration(601 * time.Second) },
		"groups: with none":                               func(p *broker.Provider) { p.Groups = nil },
		"the same name or issuer":                         func(p *broker.Provider) { p.MaxTokenAge = protocol.Duration(600 * time.Second) },
	} {
		config := broker.DefaultConfig()
		config.Web.OIDC = []broker.Provider{sound, sound}
		tune(&config.Web.OIDC[1])
		err := config.Validate()
		if err == nil || !strings.Contains(err.Error(), fault) || strings.Contains(err.Error(), clientSecret) {
			t.Errorf("got %v, want %q", err, fault)
		}
	}
}

func TestNoSecretAppearsInAResponseOrALog(t *testing.T) {
	t.Parallel()
	p := newProvider(t, "sso")
	h := newHub(t, p.configure)
	ada := h.operator("ada")
	login, script, invite := h.login(ada), h.script("viewer"), h.invite(localapi.NewInvite{Name: "shop"})
	back := p.leave(ada, "/", func(a *answer) { a.refuse = true })
	ada.signIn(password, password, "/")
	h.bearer(login.RefreshToken).get(machines).is(http.StatusUnauthorized)
	ada.seen.Reset() // of the state, and of what was typed into a form
	ada.get(back).is(http.StatusUnauthorized)
	for _, path := range []string{"/", "/operators", "/audit", "/tokens", tokens, "/v1/admin/users", "/v1/admin/sessions", "/v1/admin/api-keys", "/v1/admin/audit"} {
		ada.get(path).is(http.StatusOK)
	}
	all := strings.ReplaceAll(ada.seen.String(), ada.cookies[csrfCookie], "") + h.Log.String()
	for _, secret := range []string{password, clientSecret, "argon2", login.AccessToken, login.RefreshToken, script, invite.Token, ada.cookies[csrfCookie]} {
		meshtest.Equal(t, "it shows "+secret, strings.Contains(all, secret), false)
	}
	// Nothing has the length of 256 bits, but for the pin.
	all = strings.ReplaceAll(all, pki.Pin(h.chain()[1]), "")
	meshtest.Equal(t, "what looks like a hash or a key", regexp.MustCompile(`[\w+-]{43,}`).FindString(all), "")
}
