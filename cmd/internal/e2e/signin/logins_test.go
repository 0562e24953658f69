package signin

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"testing"

	"golang.org/x/oauth2"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

func post[T any](h *hub, path string, form url.Values) (T, error) {
	return oauth.Post[T](h.T.Context(), oauth.Client{URL: h.url, Transport: h.transport}, path, form)
}

func (h *hub) startLogin() oauth.Device {
	h.T.Helper()
	device, err := post[oauth.Device](h, oauth.PathDevice, url.Values{})
	meshtest.Must(h.T, err)
	return device
}

func (h *hub) poll(device oauth.Device) (oauth.Token, error) {
	return post[oauth.Token](h, oauth.PathToken, url.Values{"grant_type": {oauth.GrantDevice}, "device_code": {device.DeviceCode}})
}

func (b *browser) approveLogin(code string) reply {
	b.t.Helper()
	return b.submit("/device", url.Values{"user_code": {code}, "decision": {"approve"}})
}

func (h *hub) login(as *browser) oauth.Token {
	h.T.Helper()
	device := h.startLogin()
	as.approveLogin(device.UserCode).is(http.StatusSeeOther)
	token, err := h.poll(device)
	meshtest.Must(h.T, err)
	return token
}

func newAPIKey(t testing.TB, roles ...string) (localapi.NewAPIKey, ed25519.PrivateKey) {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	meshtest.Must(t, err)
	return localapi.NewAPIKey{Name: "ci", PublicKey: base64.StdEncoding.EncodeToString(public), Roles: roles}, private
}

// script adds the API key "ci", and returns a JWT for it.
func (h *hub) script(roles ...string) string {
	h.T.Helper()
	key, private := newAPIKey(h.T, roles...)
	h.Do(http.MethodPost, "/v1/admin/api-keys", meshtest.JSON(key)).OK()
	return h.prove(key, private)
}

func (h *hub) prove(key localapi.NewAPIKey, private ed25519.PrivateKey) string {
	h.T.Helper()
	asked, err := post[oauth.Challenge](h, oauth.PathChallenge, url.Values{"public_key": {key.PublicKey}})
	meshtest.Must(h.T, err)
	token, err := post[oauth.Token](h, oauth.PathToken, url.Values{
		"grant_type": {oauth.GrantAPIKey}, "public_key": {key.PublicKey}, "challenge": {asked.Challenge},
		"signature": {base64.StdEncoding.EncodeToString(pki.Prove(private, oauth.APIKeySubject, []byte(asked.Challenge)))},
	})
	meshtest.Must(h.T, err)
	return token.AccessToken
}

func TestAStockClientLogsInAndRefreshes(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada := h.operator("ada")
	var metadata struct {
		Device string `json:"device_authorization_endpoint"`
		Token  string `json:"token_endpoint"`
	}
	meshtest.Must(t, json.Unmarshal([]byte(h.browser().get(oauth.PathMetadata).is(http.StatusOK).body), &metadata))
	config := oauth2.Config{ClientID: "qmesh-cli", Endpoint: oauth2.Endpoint{DeviceAuthURL: metadata.Device, TokenURL: metadata.Token}}
	ctx := context.WithValue(t.Context(), oauth2.HTTPClient, &http.Client{Transport: h.transport})
	device, err := config.DeviceAuth(ctx)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the link", device.VerificationURIComplete, h.url+"/device?user_code="+device.UserCode)
	ada.approveLogin(device.UserCode).is(http.StatusSeeOther)
	first, err := config.DeviceAccessToken(ctx, device)
	meshtest.Must(t, err)
	refresh := func(token *oauth2.Token) (*oauth2.Token, error) {
		return config.TokenSource(ctx, &oauth2.Token{RefreshToken: token.RefreshToken}).Token()
	}
	second, err := refresh(first)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the refresh token stays", second.RefreshToken == first.RefreshToken, false)
	h.bearer(second.AccessToken).get(machines).is(http.StatusOK)

	_, err = post[struct{}](h, oauth.PathRevoke, url.Values{"token": {second.RefreshToken}})
	meshtest.Must(t, err)
	h.bearer(second.AccessToken).get(machines).is(http.StatusUnauthorized)
	_, err = refresh(second)
	refusal, ok := errors.AsType[*oauth2.RetrieveError](err)
	meshtest.Equal(t, "it is an invalid grant", ok && refusal.ErrorCode == "invalid_grant", true)
}

func TestTheEndpointsNameWhatIsWrong(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	poll := "client_id=qmesh-cli&grant_type=" + oauth.GrantDevice + "&device_code="
	device := h.startLogin()
	for _, c := range []struct {
		path, form string
		want       oauth.Code
	}{
		{oauth.PathToken, poll + device.DeviceCode, oauth.Pending},
		{oauth.PathToken, poll + "unknown", oauth.InvalidGrant},
		{oauth.PathToken, "client_id=qmesh-cli&grant_type=password", oauth.UnsupportedGrant},
		{oauth.PathToken, "client_id=qmesh-cli&grant_type=refresh_token&refresh_token=unknown", oauth.InvalidGrant},
		{oauth.PathRegister, "client_id=qmesh-cli", oauth.InvalidGrant},
		{oauth.PathChallenge, "client_id=qmesh-cli&public_key=short", oauth.InvalidRequest},
		{oauth.PathDevice, "client_id=another", oauth.InvalidClient},
		{oauth.PathDevice, "client_id=qmesh-cli&scope=operator+machine", oauth.InvalidScope},
		{oauth.PathDevice, "client_id=qmesh-cli&scope=machine&name=shop", oauth.InvalidRequest},
		{oauth.PathDevice, "%", oauth.InvalidRequest},
	} {
		got := h.browser().do(http.MethodPost, c.path, c.form, "Content-Type", "application/x-www-form-urlencoded")
		meshtest.Contains(t, got.is(http.StatusBadRequest).body, `"`+string(c.want)+`"`)
	}
	meshtest.Until(t, "polls are told to slow down", func() bool { _, err := h.poll(device); return errors.Is(err, oauth.SlowDown) })
}

func TestRightsAreCheckedAtEveryRequest(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada, script := h.operator("ada"), h.bearer(h.script("viewer"))
	all := func(path string, status int, doors ...*browser) {
		t.Helper()
		for _, door := range doors {
			door.get(path).is(status)
		}
	}
	login := h.bearer(h.login(ada).AccessToken)
	all(tokens, http.StatusOK, ada, login)
	h.setRoles("ada", "viewer")
	all(tokens, http.StatusForbidden, ada, login, script, login.with(localapi.HeaderRole, "admin"))
	all(machines, http.StatusOK, ada, login, script)
	login.approveLogin(h.startLogin().UserCode).is(http.StatusUnauthorized)

	h.Do(http.MethodPost, "/v1/admin/users/ada/revoke", "").OK()
	h.Do(http.MethodDelete, "/v1/admin/api-keys/ci", "").OK()
	all(machines, http.StatusUnauthorized, ada, login, script)
	h.setRoles("ada", "admin")
	all(machines, http.StatusUnauthorized, ada, login)
}

func TestNobodyGrantsARightThatTheyLack(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	desk, code := h.operator("desk", "desk"), codeOf(h.up("shop", h.Config.Listen)).UserCode
	h.Join("office", nil)
	desk.api(http.MethodPost, "/v1/admin/invites", `{"name":"office","replace":true}`).is(http.StatusForbidden)
	h.Join("boss", []string{"admin"})
	desk.api(http.MethodPost, "/v1/admin/invites", `{"name":"boss","replace":true}`).is(http.StatusForbidden)
	for _, c := range []struct {
		role   string
		status int
	}{{"admin", http.StatusForbidden}, {"undefined", http.StatusBadRequest}, {"viewer", http.StatusOK}} {
		roles := []string{c.role, "desk"}
		key, _ := newAPIKey(t, roles...)
		desk.api(http.MethodPost, "/v1/admin/api-keys", meshtest.JSON(key)).is(c.status)
		desk.api(http.MethodPost, "/v1/admin/invites", meshtest.JSON(localapi.NewInvite{Name: "till", Roles: roles})).is(c.status)
		desk.api(http.MethodPost, "/v1/admin/codes/"+code+"/approve", meshtest.JSON(localapi.Admission{Roles: roles})).is(c.status)
		desk.api(http.MethodPut, "/v1/admin/users/desk/roles", meshtest.JSON(localapi.RoleAssignment{Roles: roles})).is(c.status)
	}
}
