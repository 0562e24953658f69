package signin

import (
	"crypto/rand"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

//nolint:paralleltest // it replaces the random source of the process
func TestAFailingRandomSourceOpensNoListener(t *testing.T) {
	folder, config := meshtest.Folder(t), broker.DefaultConfig()
	config.Listen, config.StateDir, config.AdminSocket = meshtest.FreeAddress(t), folder, filepath.Join(folder, "admin.sock")
	config.MasterKeyFile = writeFile(t, filepath.Join(folder, "given.key"), []byte(base64.StdEncoding.EncodeToString(make([]byte, 32))))
	// A broker that listened first would fail with another error.
	taken, err := new(net.ListenConfig).Listen(t.Context(), "tcp", config.Listen)
	meshtest.Must(t, err)
	defer taken.Close()
	sound := rand.Reader
	defer func() { rand.Reader = sound }()
	rand.Reader = iotest.ErrReader(io.ErrNoProgress)
	if _, err = broker.New(t.Context(), config, broker.Options{}); err == nil {
		t.Fatal("the broker has started")
	}
	meshtest.Contains(t, err.Error(), "making a signing key", "the random source failed")
	_, err = os.Stat(config.AdminSocket)
	meshtest.Equal(t, "there is no admin socket", os.IsNotExist(err), true)
}

func TestTheConfiguredCertificateReloads(t *testing.T) {
	t.Parallel()
	certFile, keyFile := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	first, firstKey, err := pki.GenerateAuthority(time.Now())
	meshtest.Must(t, err)
	second, secondKey, err := pki.GenerateAuthority(time.Now())
	meshtest.Must(t, err)
	h := newHub(t, func(c *broker.Config) {
		c.Web.CertFile, c.Web.KeyFile = writeFile(t, certFile, first), writeFile(t, keyFile, firstKey)
	})
	shown := func() string { return string(pki.EncodeCertificates(h.chain()...)) }
	shop := h.up("shop", h.Config.Listen)
	h.approve(codeOf(shop).UserCode, asTill).OK()

	writeFile(t, certFile, second)
	meshtest.Until(t, "the broker sees half of a renewal", func() bool {
		meshtest.Equal(t, "the certificate", shown(), string(first))
		return strings.Contains(h.Log.String(), "the certificate from before stays")
	})
	writeFile(t, keyFile, secondKey)
	meshtest.Until(t, "the new certificate is served", func() bool { return shown() == string(second) })
	h.isTheOne(shop)
}

func TestBehindAProxyEverythingUsesThePublicURL(t *testing.T) {
	t.Parallel()
	front, p := httptest.NewUnstartedServer(nil), newProvider(t, "sso")
	defer front.Close()
	public := "https://" + front.Listener.Addr().String()
	h := newHub(t, p.configure, func(c *broker.Config) { c.Web.PublicURL, c.Web.TrustedProxies = public+"/", []string{"127.0.0.0/8"} })
	front.Config.Handler = &httputil.ReverseProxy{Transport: h.transport, Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(&url.URL{Scheme: "https", Host: h.Config.Listen})
		r.Out.Header.Set("X-Forwarded-For", "192.0.2.1, 192.0.2.7")
	}}
	front.StartTLS()
	ada := h.browser().with("Origin", public)
	ada.url, ada.transport = public, trusting(front.Certificate())

	meshtest.Equal(t, "the way in", ada.get("/audit").header.Get("Location"), public+"/login?next=%2Faudit")
	entered := ada.get(p.leave(ada, "/audit"))
	meshtest.Equal(t, "the way on", entered.header.Get("Location"), public+"/audit")
	for _, cookie := range entered.header.Values("Set-Cookie") {
		meshtest.Equal(t, cookie+" is secure, for its host", strings.Contains(cookie, "Secure") && !strings.Contains(cookie, "Domain"), true)
	}
	meshtest.Equal(t, "the address", meshtest.Decode[localapi.SessionList](h.Do(http.MethodGet, "/v1/admin/sessions", "")).Sessions[0].Address, "192.0.2.7")
	meshtest.Contains(t, ada.get(oauth.PathMetadata).body, `"`+public+oauth.PathToken+`"`)
	meshtest.Equal(t, "a machine's link", codeOf(h.up("shop", h.Config.Listen)).VerificationURI, public+"/enrol")
	device := h.startLogin()
	meshtest.Equal(t, "a login's link", device.VerificationURI, public+"/device")
	ada.with("Origin", "https://a.invalid").approveLogin(device.UserCode).is(http.StatusForbidden)
	ada.approveLogin(device.UserCode).is(http.StatusSeeOther)
}
