package signin

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	clientID     = "the-console"
	clientSecret = "the-secret-of-the-client"
)

type idClaims struct {
	jwt.RegisteredClaims
	Nonce  string   `json:"nonce,omitempty"`
	Party  string   `json:"azp,omitempty"`
	Email  string   `json:"email,omitempty"`
	Groups []string `json:"groups,omitzero"`
	more   string   // further members of the object, as JSON
}

func (c idClaims) MarshalJSON() ([]byte, error) {
	type plain idClaims
	text, err := json.Marshal(plain(c))
	if err == nil && c.more != "" {
		text = fmt.Appendf(text[:len(text)-1], ",%s}", c.more)
	}
	return text, err
}

// answer is what a provider says for one code.
type answer struct {
	idClaims
	userinfo  idClaims
	forge     func(*jwt.Token) (string, error) // in place of signing
	access    string                           // the claims of the access token, if that is a JWT
	refuse    bool
	challenge string
}

// provider says whatever a test has it say, and takes a code any number of times.
type provider struct {
	t      testing.TB
	config broker.Provider

	mu          sync.Mutex
	down        bool
	tokenURL    string
	key         *ecdsa.PrivateKey
	keyID       string
	keysFetched int
	answers     map[string]answer // by code, and by access token
}

func writeFile(t testing.TB, path string, text []byte) string {
	t.Helper()
	meshtest.Must(t, os.WriteFile(path, text, 0o600))
	return path
}

func newProvider(t *testing.T, name string) *provider {
	p := &provider{t: t, answers: make(map[string]answer)}
	p.rotate()
	server := httptest.NewTLSServer(p)
	t.Cleanup(server.Close)
	p.config = broker.Provider{
		Name: name, Issuer: server.URL, ClientID: clientID, ClientSecret: clientSecret,
		CAFile: writeFile(t, filepath.Join(t.TempDir(), "ca.pem"), pki.EncodeCertificates(server.Certificate())),
		Groups: []broker.Group{{Name: "admins", Roles: []string{"admin"}}, {Name: "staff", Roles: []string{"viewer"}}},
	}
	return p
}

func (p *provider) configure(c *broker.Config) { c.Web.OIDC = append(c.Web.OIDC, p.config) }

func (p *provider) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

func (p *provider) rotate() {
	key, err := pki.NewKey()
	meshtest.Must(p.t, err)
	p.locked(func() { p.key, p.keyID = key, rand.Text() })
}

func (p *provider) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	switch own := "https://" + req.Host; {
	case p.down:
		panic(http.ErrAbortHandler)
	case req.URL.Path == "/keys":
		p.keysFetched++
		point, _ := p.key.PublicKey.Bytes()
		text := base64.RawURLEncoding.EncodeToString
		_, _ = fmt.Fprintf(w, `{"keys":[{"kty":"EC","crv":"P-256","kid":%q,"x":%q,"y":%q}]}`, p.keyID, text(point[1:33]), text(point[33:]))
	case req.URL.Path == "/userinfo":
		_, _ = io.WriteString(w, meshtest.JSON(p.answers[req.Header.Get("Authorization")[len("Bearer "):]].userinfo))
	case req.URL.Path == "/token":
		p.redeem(w, req)
	default:
		_, _ = fmt.Fprintf(w, `{"issuer":"%[1]s","authorization_endpoint":"%[1]s/authorize","token_endpoint":%[2]q,"jwks_uri":"%[1]s/keys",
			"userinfo_endpoint":"%[1]s/userinfo","id_token_signing_alg_values_supported":["ES256","HS256","none"]}`, own, cmp.Or(p.tokenURL, own+"/token"))
	}
}

func (p *provider) redeem(w http.ResponseWriter, req *http.Request) {
	code := req.PostFormValue("code")
	a := p.answers[code]
	if _, secret, _ := req.BasicAuth(); a.refuse || secret != clientSecret || a.challenge != oauth2.S256ChallengeFromVerifier(req.PostFormValue("code_verifier")) {
		w.WriteHeader(http.StatusBadRequest)
		_, _ = fmt.Fprintf(w, `{"error":"invalid_grant","error_description":"not for %s"}`, clientSecret)
		return
	}
	token := jwt.NewWithClaims(jwt.SigningMethodES256, a.idClaims)
	token.Header["kid"] = p.keyID
	signed, err := token.SignedString(p.key)
	if a.forge != nil {
		signed, err = a.forge(token)
	}
	if err != nil {
		p.t.Error(err)
	}
	if a.access != "" {
		code = "e30." + base64.RawURLEncoding.EncodeToString([]byte(a.access)) + "." + code
		p.answers[code] = a
	}
	_, _ = fmt.Fprintf(w, `{"access_token":%q,"token_type":"Bearer","id_token":%q}`, code, signed)
}

// leave starts to sign in, and returns the path on which the browser comes back.
func (p *provider) leave(b *browser, next string, tune ...func(*answer)) (back string) {
	p.t.Helper()
	location, err := url.Parse(b.get("/login/start?provider=" + p.config.Name + "&next=" + url.QueryEscape(next)).is(http.StatusSeeOther).header.Get("Location"))
	meshtest.Must(p.t, err)
	asked, code := location.Query(), rand.Text()
	meshtest.Equal(p.t, "the request", []string{asked.Get("scope"), asked.Get("code_challenge_method"), asked.Get("redirect_uri")},
		[]string{"openid profile email", "S256", b.url + "/login/callback"})
	a := answer{challenge: asked.Get("code_challenge"), idClaims: idClaims{
		RegisteredClaims: jwt.RegisteredClaims{
			Issuer: p.config.Issuer, Subject: "1", Audience: []string{clientID}, IssuedAt: in(0), ExpiresAt: in(time.Hour),
		},
		Nonce: asked.Get("nonce"), Email: "ada@example.com", Groups: []string{"admins"},
	}}
	for _, apply := range tune {
		apply(&a)
	}
	p.locked(func() { p.answers[code] = a })
	return "/login/callback?code=" + code + "&state=" + asked.Get("state")
}

func in(span time.Duration) *jwt.NumericDate { return jwt.NewNumericDate(time.Now().Add(span)) }

func (p *provider) signIn(b *browser, tune ...func(*answer)) reply {
	p.t.Helper()
	return b.get(p.leave(b, "/", tune...))
}

func (p *provider) operator(h *hub, tune ...func(*answer)) *browser {
	p.t.Helper()
	b := h.browser()
	p.signIn(b, tune...).is(http.StatusSeeOther)
	return b
}
