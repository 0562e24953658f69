package signin

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

const formType = "application/x-www-form-urlencoded"

func (h *hub) revokeToken(token, hint string) error {
	_, err := post[struct{}](h, oauth.PathRevoke, url.Values{"token": {token}, "token_type_hint": {hint}})
	return err
}

// refusal checks the form of RFC 6749, section 5.2.
func (r reply) refusal(status int, code oauth.Code) {
	r.t.Helper()
	var got oauth.Error
	meshtest.Must(r.t, json.Unmarshal([]byte(r.is(status).body), &got))
	meshtest.Equal(r.t, "the code in "+r.body, got.Code, code)
	meshtest.Equal(r.t, "the characters of "+got.Description, regexp.MustCompile(`^[ !#-\[\]-~]+$`).MatchString(got.Description), true)
}

func TestARevokedAccessTokenEndsOrIsRefused(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada := h.operator("ada")
	other := h.login(ada)
	for _, hint := range []string{"", "access_token", "refresh_token", "unknown"} {
		login := h.login(ada)
		meshtest.Must(t, h.revokeToken(login.AccessToken[:len(login.AccessToken)-4]+"AAAA", hint))
		h.bearer(login.AccessToken).get(machines).is(http.StatusOK)
		meshtest.Must(t, h.revokeToken(login.AccessToken, hint))
		refused := h.bearer(login.AccessToken).get(machines).is(http.StatusUnauthorized)
		meshtest.Contains(t, refused.header.Get("WWW-Authenticate"), `error="invalid_token"`)
		_, err := post[oauth.Token](h, oauth.PathToken, url.Values{"grant_type": {oauth.GrantRefresh}, "refresh_token": {login.RefreshToken}})
		meshtest.Equal(t, "the refresh token has ended", errors.Is(err, oauth.InvalidGrant), true)
		meshtest.Must(t, h.revokeToken(login.AccessToken, hint))
	}
	h.bearer(other.AccessToken).get(machines).is(http.StatusOK)
	meshtest.Must(t, h.revokeToken("no token", ""))

	script := h.script("viewer")
	meshtest.Equal(t, "a script's is unsupported", errors.Is(h.revokeToken(script, ""), oauth.Code("unsupported_token_type")), true)
	h.Do(http.MethodDelete, "/v1/admin/api-keys/ci", "").OK()
	meshtest.Must(t, h.revokeToken(script, ""))
}

func TestARevokedRegistrationCodeEnds(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	device, csr := h.applyAs("shop")
	h.approve(device.UserCode, asTill).OK()
	code, err := h.poll(device)
	meshtest.Must(t, err)
	meshtest.Must(t, h.revokeToken(code.AccessToken, ""))
	_, err = post[oauth.Registered](h, oauth.PathRegister, url.Values{"registration_code": {code.AccessToken}, "csr": {csr}})
	meshtest.Equal(t, "it has ended", errors.Is(err, oauth.InvalidGrant), true)
}

// applyAs asks for a code as a machine does.
func (h *hub) applyAs(name string) (device oauth.Device, csr string) {
	h.T.Helper()
	key, err := pki.NewKey()
	meshtest.Must(h.T, err)
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	meshtest.Must(h.T, err)
	request, err := pki.NewCSR(name, key)
	meshtest.Must(h.T, err)
	device, err = post[oauth.Device](h, oauth.PathDevice, url.Values{"scope": {oauth.ScopeMachine}, "name": {name}, "public_key": {base64.StdEncoding.EncodeToString(public)}})
	meshtest.Must(h.T, err)
	return device, string(request)
}

func TestAWrongClientInBasicGetsAChallenge(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	send := func(path, authorization, form string) reply {
		return h.browser().do(http.MethodPost, path, form, "Content-Type", formType, "Authorization", authorization)
	}
	basic := func(pair string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(pair)) }
	for _, path := range []string{oauth.PathDevice, oauth.PathToken, oauth.PathRevoke} {
		for _, wrong := range []string{basic("another:secret"), basic(":"), "basic !"} {
			got := send(path, wrong, "client_id=qmesh-cli")
			got.refusal(http.StatusUnauthorized, oauth.InvalidClient)
			meshtest.Contains(t, got.header.Get("WWW-Authenticate"), "Basic realm=")
		}
		send(path, basic("qmesh-cli:"), "client_id=another").refusal(http.StatusUnauthorized, oauth.InvalidClient)
	}
	got := send(oauth.PathDevice, basic("qmesh%2Dcli:"), "").is(http.StatusOK)
	meshtest.Equal(t, "what caches are told", got.header.Get("Cache-Control")+" "+got.header.Get("Pragma"), "no-store no-cache")
}

func TestAMalformedRequestIsAnInvalidOne(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	b, refresh := h.browser(), "grant_type=refresh_token&refresh_token="+h.login(h.operator("ada")).RefreshToken
	for _, c := range []struct {
		path, form string
		want       oauth.Code
	}{
		{oauth.PathRevoke, "", oauth.InvalidRequest},
		{oauth.PathRevoke, "token=a&token=b", oauth.InvalidRequest},
		{oauth.PathToken, "", oauth.InvalidRequest},
		{oauth.PathToken, "grant_type=refresh_token", oauth.InvalidRequest},
		{oauth.PathToken, "grant_type=" + oauth.GrantDevice + "&device_code=", oauth.InvalidRequest},
		{oauth.PathToken, "grant_type=" + oauth.GrantAPIKey, oauth.InvalidRequest},
		{oauth.PathToken, refresh + "&scope=machine", oauth.InvalidScope},
		{oauth.PathDevice, "scope=operator&scope=machine", oauth.InvalidRequest},
		{oauth.PathDevice, "scope=machine&name=b%C3%BCro%5C", oauth.InvalidRequest},
	} {
		b.do(http.MethodPost, c.path, "client_id=qmesh-cli&"+c.form, "Content-Type", formType).refusal(http.StatusBadRequest, c.want)
	}
	b.do(http.MethodPost, oauth.PathToken, "client_id=qmesh-cli&scope=operator&"+refresh, "Content-Type", formType+"; charset=UTF-8").is(http.StatusOK)
	b.do(http.MethodPost, oauth.PathDevice, `{"client_id":"qmesh-cli"}`, "Content-Type", "application/json").refusal(http.StatusBadRequest, oauth.InvalidRequest)
	got := b.get(oauth.PathToken)
	got.refusal(http.StatusMethodNotAllowed, oauth.InvalidRequest)
	meshtest.Equal(t, "what is allowed", got.header.Get("Allow"), "POST")
}
