// Package console tests the pages in which operators run a mesh. The tests with the build tag "system" need Chromium.
package console

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

const password = "a password for tests"

func withRoles(c *broker.Config) {
	c.Roles = []broker.Role{
		{Name: "office", Submit: []string{"*"}, Provide: []string{"log/*"}},
		{Name: "shop", Submit: []string{"log/*"}, Provide: []string{"*"}},
		{Name: "viewer", Submit: []string{"admin/client/list"}},
		{Name: "auditor", Submit: []string{"admin/audit/*"}},
	}
}

// site is a broker as its visitors reach it. Its Socket is the admin socket.
type site struct {
	*meshtest.Socket
	address, url string
	transport    *http.Transport
}

func newSite(admin *meshtest.Socket, address string) site {
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	admin.T.Cleanup(transport.CloseIdleConnections)
	return site{admin, address, "https://" + address, transport}
}

func newMesh(t *testing.T, tune ...func(*broker.Config)) (*meshtest.Mesh, site) {
	mesh := meshtest.New(t, append(tune, withRoles)...)
	return mesh, newSite(mesh.Socket, mesh.Config.Listen)
}

func (s site) record(machine string) localapi.Machine {
	s.T.Helper()
	return meshtest.Decode[localapi.Machine](s.Do(http.MethodGet, "/v1/admin/machines/"+machine, ""))
}

func (s site) ask(form url.Values) oauth.Device {
	s.T.Helper()
	device, err := oauth.Post[oauth.Device](s.T.Context(), oauth.Client{URL: s.url, Transport: s.transport}, oauth.PathDevice, form)
	meshtest.Must(s.T, err)
	return device
}

// apply asks for a machine's code. The function that it returns enrols the machine once that is approved.
func (s site) apply(name, model string) (code string, register func()) {
	s.T.Helper()
	key, err := pki.NewKey()
	meshtest.Must(s.T, err)
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	meshtest.Must(s.T, err)
	device := s.ask(url.Values{
		"scope": {oauth.ScopeMachine}, "name": {name}, "public_key": {base64.StdEncoding.EncodeToString(public)},
		"platform": {"linux/arm64"}, "model": {model}, "version": {"v1.4.2"},
	})
	return device.UserCode, func() {
		s.T.Helper()
		ctx, client := s.T.Context(), oauth.Client{URL: s.url, Transport: s.transport}
		token, err := oauth.Post[oauth.Token](ctx, client, oauth.PathToken, url.Values{"grant_type": {oauth.GrantDevice}, "device_code": {device.DeviceCode}})
		meshtest.Must(s.T, err)
		csr, err := pki.NewCSR(name, key)
		meshtest.Must(s.T, err)
		_, err = oauth.Post[oauth.Registered](ctx, client, oauth.PathRegister, url.Values{"registration_code": {token.AccessToken}, "csr": {string(csr)}})
		meshtest.Must(s.T, err)
	}
}

func (s site) addAccount(name, role string) {
	s.T.Helper()
	s.Do(http.MethodPut, "/v1/admin/break-glass/"+name, meshtest.JSON(localapi.BreakGlass{Password: password, Roles: []string{role}})).OK()
}

// operator reads the pages with no browser.
type operator struct {
	site
	client *http.Client
	last   string
}

func (s site) signIn(name, role string) *operator {
	s.T.Helper()
	s.addAccount(name, role)
	jar, err := cookiejar.New(nil)
	meshtest.Must(s.T, err)
	o := &operator{site: s, client: &http.Client{Transport: s.transport, Jar: jar}}
	o.get("/login", http.StatusOK)
	o.post("/login", url.Values{"name": {name}, "password": {password}, "next": {"/tokens"}}, http.StatusOK)
	return o
}

func (o *operator) get(path string, status int) string {
	o.T.Helper()
	return o.request(http.MethodGet, path, nil, status)
}

// post sends a form with the CSRF token of the last page.
func (o *operator) post(path string, form url.Values, status int) string {
	o.T.Helper()
	form.Set("csrf_token", find(o.last, `name="csrf_token" value="([^"]+)"`)[0])
	return o.request(http.MethodPost, path, form, status)
}

func (o *operator) request(method, path string, form url.Values, status int) string {
	o.T.Helper()
	req, err := http.NewRequestWithContext(o.T.Context(), method, o.url+path, strings.NewReader(form.Encode()))
	meshtest.Must(o.T, err)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	resp, err := o.client.Do(req)
	meshtest.Must(o.T, err)
	defer resp.Body.Close()
	page, err := io.ReadAll(resp.Body)
	meshtest.Must(o.T, err)
	o.last = string(page)
	meshtest.Equal(o.T, "the status of "+path, resp.StatusCode, status)
	meshtest.Contains(o.T, o.last, "</html>")
	return o.last
}

// find returns the text in the pattern's group, for each match in a page.
func find(page, pattern string) (texts []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(page, -1) {
		texts = append(texts, html.UnescapeString(match[1]))
	}
	return texts
}
