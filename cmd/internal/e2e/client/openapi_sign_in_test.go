package client_test

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar"
)

// visitor checks a broker's HTTPS, and keeps its cookies.
type visitor struct {
	checker
	mesh   *meshtest.Mesh
	client *http.Client
}

func newVisitor(t *testing.T) visitor {
	t.Helper()
	jar, err := cookiejar.New(nil)
	meshtest.Must(t, err)
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}} //nolint:gosec // the test's own broker
	return visitor{checker{t, loadAPI(t)}, meshtest.New(t), &http.Client{Jar: jar, Transport: transport, Timeout: meshtest.Patience}}
}

func (v visitor) do(method, path string, form url.Values) meshtest.Reply {
	v.t.Helper()
	req, err := http.NewRequestWithContext(v.t.Context(), method, "https://"+v.mesh.Config.Listen+path, strings.NewReader(form.Encode()))
	meshtest.Must(v.t, err)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, cookie := range v.client.Jar.Cookies(req.URL) {
		if strings.HasSuffix(cookie.Name, "csrf") {
			req.Header.Set("X-CSRF-Token", cookie.Value)
		}
	}
	resp, err := v.client.Do(req)
	meshtest.Must(v.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return meshtest.Reply{Status: resp.StatusCode, Header: resp.Header, Body: string(body), Err: err}
}

// post validates both the form and the answer.
func post[T any](v visitor, status int, path string, form map[string]string) (answer T) {
	v.t.Helper()
	form["client_id"] = oauth.ClientID
	schema := v.api.Paths.Value(path).Post.RequestBody.Value.Content.Get("application/x-www-form-urlencoded").Schema
	v.fits(strings.TrimPrefix(schema.Ref, "#/components/schemas/"), meshtest.JSON(form))
	values := make(url.Values)
	for name, value := range form {
		values.Set(name, value)
	}
	meshtest.Must(v.t, json.Unmarshal([]byte(v.validate("POST", path, status, v.do("POST", path, values)).Body), &answer))
	return answer
}

func TestOperatorResponsesMatchOpenAPI(t *testing.T) {
	t.Parallel()
	v := newVisitor(t)
	s := v.mesh.Socket
	lists := func() {
		for _, list := range []string{"users", "sessions", "api-keys", "sessions?limit=1"} {
			v.check(s, 200, "GET /v1/admin/"+list, "")
		}
	}
	lists()
	v.validate("GET", oauth.PathMetadata, 200, v.do("GET", oauth.PathMetadata, nil))
	v.validate("GET", "/v1/admin/users", 401, v.do("GET", "/v1/admin/users", nil))
	v.check(s, 200, "PUT /v1/admin/break-glass/{name=ann}", `{"password":"a long password"}`)
	csrf := v.do("GET", "/login", nil).Header.Get("Set-Cookie")
	cookie, err := http.ParseSetCookie(csrf)
	meshtest.Must(t, err)
	v.do("POST", "/login", url.Values{"name": {"ann"}, "password": {"a long password"}, "csrf_token": {cookie.Value}})

	device := post[oauth.Device](v, 200, oauth.PathDevice, map[string]string{})
	poll := map[string]string{"grant_type": oauth.GrantDevice, "device_code": device.DeviceCode}
	meshtest.Equal(t, "the first poll", post[oauth.Error](v, 400, oauth.PathToken, poll).Code, oauth.Pending)
	v.do("POST", "/device", url.Values{"user_code": {device.UserCode}, "decision": {"approve"}})
	token := post[oauth.Token](v, 200, oauth.PathToken, poll)
	token = post[oauth.Token](v, 200, oauth.PathToken, map[string]string{"grant_type": oauth.GrantRefresh, "refresh_token": token.RefreshToken})

	public, private, err := ed25519.GenerateKey(nil)
	meshtest.Must(t, err)
	key := base64.StdEncoding.EncodeToString(public)
	v.check(s, 200, "POST /v1/admin/api-keys", meshtest.JSON(localapi.NewAPIKey{Name: "deploy", PublicKey: key, Roles: []string{"admin"}}))
	challenge := post[oauth.Challenge](v, 200, oauth.PathChallenge, map[string]string{"public_key": key}).Challenge
	signature := ed25519.Sign(private, []byte("qmesh proof\x00api-key\x00"+challenge)) // as docs/sign-in.md has it
	post[oauth.Token](v, 200, oauth.PathToken, map[string]string{
		"grant_type": oauth.GrantAPIKey, "public_key": key, "challenge": challenge, "signature": base64.StdEncoding.EncodeToString(signature),
	})
	lists()

	const ann = " /v1/admin/users/{name=ann}"
	post[struct{}](v, 200, oauth.PathRevoke, map[string]string{"token": token.RefreshToken})
	open := meshtest.Decode[localapi.SessionList](s.Do("GET", "/v1/admin/sessions", "")).Sessions
	v.check(s, 204, "DELETE /v1/admin/sessions/{name="+open[0].ID+"}", "")
	v.check(s, 204, "DELETE /v1/admin/api-keys/{name=deploy}", "")
	v.check(s, 204, "POST /v1/admin/signing-keys", "")
	v.check(s, 200, "POST"+ann+"/revoke", "")
	v.check(s, 200, "PUT"+ann+"/roles", `{"roles":[]}`)
	v.check(s, 200, "DELETE"+ann+"/roles", "")
	v.check(s, 204, "DELETE"+ann+"/sessions", "")
	v.check(s, 204, "DELETE"+ann, "")
}

func TestEnrolmentResponsesMatchOpenAPI(t *testing.T) {
	t.Parallel()
	v := newVisitor(t)
	s := v.mesh.Socket
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	meshtest.Must(t, err)
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	meshtest.Must(t, err)
	csr, err := pki.NewCSR("shop", key)
	meshtest.Must(t, err)
	device := post[oauth.Device](v, 200, oauth.PathDevice, map[string]string{
		"scope": oauth.ScopeMachine, "name": "shop", "public_key": base64.StdEncoding.EncodeToString(public), "platform": "linux", "model": "till", "version": "1",
	})
	meshtest.Contains(t, v.check(s, 200, "GET /v1/admin/codes", "").Body, `"model":"till"`)
	v.check(s, 200, "POST /v1/admin/codes/{name="+device.UserCode+"}/approve", `{"labels":{"site":"paris"}}`)
	code := post[oauth.Token](v, 200, oauth.PathToken, map[string]string{"grant_type": oauth.GrantDevice, "device_code": device.DeviceCode})
	post[oauth.Registered](v, 200, oauth.PathRegister, map[string]string{"registration_code": code.AccessToken, "csr": string(csr)})
	meshtest.Contains(t, v.check(s, 200, "GET /v1/admin/machines/{machine=shop}", "").Body, `"model":"till"`)
	meshtest.Contains(t, v.check(s, 200, "GET /v1/admin/sites", "").Body, `"offline_machines":["shop"]`)

	rival := v.mesh.Machine("shop", func(c *sidecar.Config) { c.Broker, c.ProvisionToken = nil, "" }).Start()
	v.check(rival.Socket, 200, "POST /v1/up", meshtest.JSON(localapi.Up{Join: v.mesh.Config.Listen}))
	meshtest.Until(t, "it shows a code", func() bool { return rival.Status().Code != nil })
	shown := " /v1/admin/codes/{name=" + meshtest.Decode[localapi.Status](v.check(rival.Socket, 200, "GET /v1/status", "")).Code.UserCode + "}"
	meshtest.Contains(t, v.check(s, 200, "GET"+shown, "").Body, `"holder"`)
	v.check(s, 200, "POST"+shown+"/deny", "")
}
