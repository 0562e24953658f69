// Package signin tests how operators, scripts and new machines get in over HTTPS.
package signin

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

const (
	password      = "a password for tests"
	sessionCookie = "__Host-qmesh_session"
	csrfCookie    = "__Host-qmesh_csrf"
	machines      = "/v1/admin/machines"
	tokens        = "/v1/admin/provision-tokens"
)

// hub is a broker with its HTTPS door.
type hub struct {
	*meshtest.Mesh
	url       string
	transport *http.Transport
}

func newHub(t *testing.T, tune ...func(*broker.Config)) *hub {
	t.Helper()
	mesh := meshtest.New(t, append(tune, func(c *broker.Config) {
		c.Roles = []broker.Role{
			{Name: "till", Submit: []string{"log/sales"}, Provide: []string{"log/sales"}},
			{Name: "caller", Submit: []string{"print"}, Provide: []string{"print"}},
			{Name: "viewer", Submit: []string{"admin/client/list"}},
			{Name: "desk", Submit: []string{"admin/client/list", "admin/code/*", "admin/invite/*", "admin/user/*", "admin/api-key/*"}},
		}
	})...)
	h := &hub{Mesh: mesh, url: "https://" + mesh.Config.Listen}
	chain := h.chain()
	h.transport = trusting(chain[len(chain)-1])
	return h
}

func trusting(root *x509.Certificate) *http.Transport {
	roots := x509.NewCertPool()
	roots.AddCert(root)
	return &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}
}

// chain returns what a browser is shown, which must not be asked for a certificate of its own.
func (h *hub) chain() []*x509.Certificate {
	h.T.Helper()
	dialer := tls.Dialer{Config: &tls.Config{
		InsecureSkipVerify: true, NextProtos: []string{"h2", "http/1.1"},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			h.T.Error("a browser is asked for a certificate")
			return new(tls.Certificate), nil
		},
	}}
	conn, err := dialer.DialContext(h.T.Context(), "tcp", h.Config.Listen)
	meshtest.Must(h.T, err)
	defer conn.Close()
	return conn.(*tls.Conn).ConnectionState().PeerCertificates
}

func (h *hub) audited(text string) {
	h.T.Helper()
	meshtest.Contains(h.T, h.Do(http.MethodGet, "/v1/admin/audit?limit=1000", "").OK().Body, text)
}

func (h *hub) users() []localapi.Operator {
	h.T.Helper()
	return meshtest.Decode[localapi.OperatorList](h.Do(http.MethodGet, "/v1/admin/users", "")).Users
}

func (h *hub) account(name string, roles ...string) {
	h.T.Helper()
	h.Do(http.MethodPut, "/v1/admin/break-glass/"+name, meshtest.JSON(localapi.BreakGlass{Password: password, Roles: roles})).OK()
}

func (h *hub) setRoles(name string, roles ...string) {
	h.T.Helper()
	h.Do(http.MethodPut, "/v1/admin/users/"+name+"/roles", meshtest.JSON(localapi.RoleAssignment{Roles: roles})).OK()
}

// operator signs in with a new break-glass account.
func (h *hub) operator(name string, roles ...string) *browser {
	h.T.Helper()
	h.account(name, roles...)
	b := h.browser()
	b.signIn(name, password, "/").is(http.StatusSeeOther)
	return b
}

// browser keeps cookies, and follows no redirect.
type browser struct {
	t         testing.TB
	url       string
	transport *http.Transport
	cookies   map[string]string
	header    http.Header
	seen      *strings.Builder // every body
}

func (h *hub) browser() *browser {
	return &browser{h.T, h.url, h.transport, make(map[string]string), make(http.Header), new(strings.Builder)}
}

func (h *hub) bearer(token string) *browser {
	return h.browser().with("Authorization", "Bearer "+token)
}

// with returns a copy that sends a further header.
func (b *browser) with(name, value string) *browser {
	other := *b
	other.cookies, other.header = maps.Clone(b.cookies), b.header.Clone()
	other.header.Set(name, value)
	return &other
}

type reply struct {
	t      testing.TB
	status int
	header http.Header
	body   string
}

func (r reply) is(status int) reply {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("got status %d, want %d: %.1500s", r.status, status, r.body)
	}
	return r
}

func (b *browser) do(method, path, body string, headers ...string) reply {
	b.t.Helper()
	return b.send(method, path, strings.NewReader(body), headers...)
}

func (b *browser) send(method, path string, body io.Reader, headers ...string) reply {
	b.t.Helper()
	req, err := http.NewRequestWithContext(b.t.Context(), method, b.url+path, body)
	meshtest.Must(b.t, err)
	req.Header = b.header.Clone()
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	var cookies []string
	for name, value := range b.cookies {
		cookies = append(cookies, name+"="+value)
	}
	req.Header.Set("Cookie", strings.Join(cookies, "; "))
	resp, err := b.transport.RoundTrip(req)
	meshtest.Must(b.t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	meshtest.Must(b.t, err)
	for _, cookie := range resp.Cookies() {
		if b.cookies[cookie.Name] = cookie.Value; cookie.MaxAge < 0 {
			delete(b.cookies, cookie.Name)
		}
	}
	b.seen.Write(text)
	return reply{b.t, resp.StatusCode, resp.Header, string(text)}
}

func (b *browser) get(path string) reply {
	b.t.Helper()
	return b.do(http.MethodGet, path, "")
}

// api sends the CSRF token as a script does.
func (b *browser) api(method, path, body string) reply {
	b.t.Helper()
	return b.do(method, path, body, "X-CSRF-Token", b.cookies[csrfCookie])
}

// submit sends it as a form does, unless the form has its own.
func (b *browser) submit(path string, form url.Values) reply {
	b.t.Helper()
	if !form.Has("csrf_token") {
		form.Set("csrf_token", b.cookies[csrfCookie])
	}
	return b.do(http.MethodPost, path, form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
}

func (b *browser) signIn(name, password, next string) reply {
	b.t.Helper()
	b.get("/login").is(http.StatusOK)
	return b.submit("/login", url.Values{"name": {name}, "password": {password}, "next": {next}})
}
