package operator_test

import (
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/operator"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
)

// serve starts a broker's stand-in, whose first handshakes fail, and whose certificate the system trusts. Every such
// server has the same certificate, so it does no harm that the system's are read only once.
func serve(t *testing.T, badHandshakes int32, handler http.HandlerFunc) (url string, handshakes *atomic.Int32) {
	t.Helper()
	server, handshakes, folder := httptest.NewUnstartedServer(handler), new(atomic.Int32), t.TempDir()
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (_ *tls.Config, err error) {
		if handshakes.Add(1) <= badHandshakes {
			err = hello.Conn.Close()
		}
		return nil, err
	}}
	server.StartTLS()
	t.Cleanup(server.Close)
	roots := filepath.Join(folder, "roots.pem")
	meshtest.Must(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	t.Setenv("SSL_CERT_FILE", roots)
	t.Setenv("QMESH_OPERATOR_FILE", filepath.Join(folder, "operator.json"))
	return server.URL, handshakes
}

func loggedIn(t *testing.T, url string, life time.Duration) *operator.Login {
	t.Helper()
	login := &operator.Login{URL: url}
	meshtest.Must(t, login.Keep(oauth.Token{AccessToken: "jwt-0", RefreshToken: "refresh-0", ExpiresIn: oauth.Seconds(life)}))
	return login
}

func ask(t *testing.T, login *operator.Login, method string) error {
	_, err := api.Send[api.None](t.Context(), api.Over(login.URL, login), method, "/v1/admin/invites", &api.None{})
	return err
}

func TestRetries(t *testing.T) {
	echo := func(w http.ResponseWriter, req *http.Request) { _, _ = io.Copy(w, req.Body) }
	cut := func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
	refuse := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set(localapi.HeaderError, string(protocol.NotAllowed))
		http.Error(w, `{"error":"invalid_grant"}`, http.StatusForbidden)
	}
	for name, c := range map[string]struct {
		method        string
		life          time.Duration // of the JWT
		badHandshakes int32
		handler       http.HandlerFunc
		attempts      int32
		took          time.Duration
		want          protocol.Code
	}{
		"a read that breaks":              {"GET", time.Hour, 0, cut, 4, 7 * time.Second, protocol.BrokerUnreachable},
		"a change that breaks":            {"POST", time.Hour, 0, cut, 1, 0, protocol.OutcomeUnknown},
		"a change that is sent at last":   {"POST", time.Hour, 2, echo, 3, 3 * time.Second, ""},
		"a change that is never sent":     {"POST", time.Hour, 9, echo, 4, 7 * time.Second, protocol.BrokerUnreachable},
		"a change that is sent, and cut":  {"POST", time.Hour, 1, cut, 2, time.Second, protocol.OutcomeUnknown},
		"a read that is refused":          {"GET", time.Hour, 0, refuse, 1, 0, protocol.NotAllowed},
		"a refresh that breaks":           {"POST", 0, 0, cut, 4, 7 * time.Second, protocol.BrokerUnreachable},
		"a refresh that is refused later": {"GET", 0, 1, refuse, 2, time.Second, protocol.Unauthenticated},
	} {
		t.Run(name, func(t *testing.T) {
			url, attempts := serve(t, c.badHandshakes, c.handler)
			synctest.Test(t, func(t *testing.T) {
				start, code := time.Now(), protocol.Code("")
				if err := ask(t, loggedIn(t, url, c.life), c.method); err != nil {
					code = protocol.AsError(err).Code
				}
				meshtest.Equal(t, "the error", code, c.want)
				meshtest.Equal(t, "the attempts", attempts.Load(), c.attempts)
				meshtest.Equal(t, "the pauses", time.Since(start), c.took)
			})
		})
	}
}

func TestCommandsAtOnceShareOneRefresh(t *testing.T) {
	var refreshes atomic.Int32
	url, _ := serve(t, 0, func(w http.ResponseWriter, req *http.Request) {
		switch {
		case req.URL.Path == oauth.PathToken:
			_, _ = fmt.Fprintf(w, `{"access_token":"jwt-%[1]d","refresh_token":"refresh-%[1]d","expires_in":3600}`, refreshes.Add(1))
		case req.Header.Get("Authorization") == "Bearer jwt-1":
			_, _ = io.WriteString(w, "{}")
		default:
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	for _, life := range []time.Duration{0, time.Hour} { // a JWT that is old, and one that the broker has stopped taking
		refreshes.Store(0)
		login, faults := loggedIn(t, url, life), make([]error, 8)
		var commands sync.WaitGroup
		for i := range faults {
			commands.Go(func() { faults[i] = ask(t, new(*login), "GET") })
		}
		commands.Wait()
		meshtest.Must(t, errors.Join(faults...))
		stored, err := operator.Load()
		meshtest.Must(t, err)
		meshtest.Equal(t, "the stored token", stored.RefreshToken, "refresh-1")
	}
}

func TestTrust(t *testing.T) {
	trusted, handshakes := serve(t, 0, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "{}") })
	mesh := meshtest.New(t)
	own, pin, otherPin := "https://"+mesh.Config.Listen, mesh.Pending("shop").Status().Pin, "sha256:"+strings.Repeat("0", 64)
	for _, c := range []struct{ url, pin, want string }{
		{trusted, "", "<nil>"},
		{trusted, pin, "<nil>"}, // web.cert_file may be set after the login
		{strings.Replace(trusted, "127.0.0.1", "localhost", 1), pin, "is not trusted: x509"},
		{own, pin, "<nil>"},
		{own, "", "with the pin " + pin},
		{own, otherPin, "with the pin " + pin},
	} {
		login := operator.Login{URL: c.url, Pin: c.pin}
		_, err := operator.Retry(t.Context(), func(error) bool { return true }, func() (oauth.Device, error) {
			return oauth.Post[oauth.Device](t.Context(), login.Client(), oauth.PathDevice, map[string][]string{})
		})
		meshtest.Contains(t, fmt.Sprint(err), c.want)
	}
	meshtest.Equal(t, "the handshakes, none of them repeated", handshakes.Load(), 3)
}
