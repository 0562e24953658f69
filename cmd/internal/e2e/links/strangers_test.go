package links

import (
	"bufio"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"io"
	"math/big"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar"
)

// portalName has a word that the doctor must not take for the broker's.
const portalName = "clone-hotel.example"

func portalTLS(t *testing.T, protocols ...string) *tls.Config {
	key, err := pki.NewKey()
	meshtest.Must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: portalName}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	meshtest.Must(t, err)
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}, NextProtos: protocols}
}

// serveTCP serves a free address until stop is called, or the test ends.
func serveTCP(t *testing.T, serve func(net.Conn)) (address string, stop func()) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", meshtest.FreeAddress(t))
	meshtest.Must(t, err)
	var tasks sync.WaitGroup
	tasks.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			tasks.Go(func() { serve(conn); _ = conn.Close() })
		}
	})
	stop = func() { _ = listener.Close(); tasks.Wait() }
	t.Cleanup(stop)
	return listener.Addr().String(), stop
}

func signInPage(conn net.Conn) {
	if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
		_, _ = io.WriteString(conn, "HTTP/1.0 200 OK\r\n\r\nPlease sign in.\n")
	}
}

// tcpCheck returns what the doctor says of TCP, and all that it says.
func tcpCheck(s *meshtest.Socket) (tcp localapi.Check, all string) {
	s.T.Helper()
	diagnosis := meshtest.Decode[localapi.Diagnosis](s.Do(http.MethodGet, "/v1/doctor", ""))
	for _, check := range diagnosis.Checks {
		if check.Name == "tcp" {
			tcp = check
		}
	}
	return tcp, meshtest.JSON(diagnosis)
}

func withoutAToken(c *sidecar.Config) { c.Broker, c.ProvisionToken = nil, "" }

func TestAStrangerIsNamedAndRefusesNothing(t *testing.T) {
	t.Parallel()
	secured := func(config *tls.Config) func(net.Conn) {
		return func(conn net.Conn) { signInPage(tls.Server(conn, config)) }
	}
	older := portalTLS(t)
	older.MaxVersion = tls.VersionTLS12
	for name, c := range map[string]struct {
		serve func(net.Conn)
		want  string
	}{
		"a portal":                      {secured(portalTLS(t)), portalName},
		"one that speaks only HTTP":     {secured(portalTLS(t, "h2", "http/1.1")), portalName},
		"one that speaks only TLS 1.2":  {secured(older), portalName},
		"one that shows no certificate": {secured(new(tls.Config)), "shows no broker's certificate"},
		"an SSH server": {func(conn net.Conn) {
			_, _ = io.WriteString(conn, "SSH-2.0-OpenSSH\r\n")
			_, _ = io.Copy(io.Discard, conn)
		}, "SSH-2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mesh := meshtest.New(t)
			address, leave := serveTCP(t, c.serve)
			enrolled := mesh.Join("shop", nil, meshtest.OverTCP)
			enrolled.Stop()
			via(address)(&enrolled.Config)
			enrolled.Start()
			fresh := mesh.Machine("new", via(address), meshtest.OverTCP).Start()
			byCode := mesh.Machine("coded", withoutAToken).Start()
			byCode.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: address})).OK()

			for _, s := range []*meshtest.Machine{enrolled, fresh, byCode} {
				status := complains(s.Socket, c.want)
				meshtest.Contains(t, status.LastError, "something that is not a broker answers")
				meshtest.Equal(t, "refused", status.Refused, false)
			}
			tcp, all := tcpCheck(enrolled.Socket)
			meshtest.Contains(t, string(tcp.Verdict)+": "+tcp.Detail, "fail: something that is not a broker answers", c.want)
			meshtest.Equal(t, "advice to reset", strings.Contains(all, "qmesh reset"), false)

			leave()
			meshtest.NewRelayAt(t, address, mesh.Config.Listen)
			enrolled.Reaches(localapi.Connected)
			fresh.Reaches(localapi.Pending)
		})
	}
}

func TestAnotherMeshsBrokerRefusesNothing(t *testing.T) {
	t.Parallel()
	mesh, other := meshtest.New(t), meshtest.New(t)
	shop := mesh.Join("shop", nil)
	pin := shop.Status().Pin
	shop.Stop()
	via(other.Config.Listen)(&shop.Config)
	status := complains(shop.Start().Socket, "CA that this machine does not trust")
	meshtest.Equal(t, "refused", status.Refused, false)
	harmless, _, _ := strings.Cut(status.LastError, "qmesh reset")
	meshtest.Contains(t, harmless, "check the address", "restore its backup")

	fresh := other.Machine("new", func(c *sidecar.Config) { c.ProvisionToken, c.CAPin = "a-token-of-the-first-mesh-0123456789", pin })
	complains(fresh.Start().Socket, "does not match the pin")
}

func TestBothEndsNameAProxyThatSpoilsLinks(t *testing.T) {
	t.Parallel()
	header := func(text string) func(near, far net.Conn) (net.Conn, net.Conn) {
		return func(near, far net.Conn) (net.Conn, net.Conn) {
			_, _ = io.WriteString(far, text)
			return near, far
		}
	}
	front := portalTLS(t)
	again := func(protocols ...string) func(near, far net.Conn) (net.Conn, net.Conn) {
		return func(near, far net.Conn) (net.Conn, net.Conn) {
			return tls.Server(near, front), tls.Client(far, &tls.Config{InsecureSkipVerify: true, NextProtos: protocols})
		}
	}
	for name, c := range map[string]struct {
		spoil         func(near, far net.Conn) (net.Conn, net.Conn)
		machine, logs string
	}{
		"PROXY version 1": {header("PROXY TCP4 192.0.2.7 192.0.2.1 50000 4433\r\n"), "sends a PROXY protocol header, which", "PROXY protocol header"},
		"PROXY version 2": {header("\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00"), "sends a PROXY protocol header, which", "PROXY protocol header"},
		"TLS ended":       {func(near, far net.Conn) (net.Conn, net.Conn) { return tls.Server(near, front), far }, "end TLS", "ends TLS"},
		"TLS begun anew":  {again(), "end TLS", "ends TLS"},
		"anew as a link":  {again(protocol.ALPNQmesh), "end TLS", "ends TLS"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mesh := meshtest.New(t)
			proxy, _ := serveTCP(t, func(near net.Conn) {
				far, err := new(net.Dialer).DialContext(t.Context(), "tcp", mesh.Config.Listen)
				if err != nil {
					return
				}
				near, far = c.spoil(near, far)
				var copies sync.WaitGroup
				copies.Go(func() { _, _ = io.Copy(far, near); _ = far.Close() })
				_, _ = io.Copy(near, far)
				_ = near.Close()
				copies.Wait()
			})
			shop := mesh.Machine("shop", via(proxy), meshtest.OverTCP).Start()
			meshtest.Equal(t, "refused", complains(shop.Socket, c.machine).Refused, false)
			meshtest.Until(t, "the broker's log names the cause", func() bool { return strings.Contains(mesh.Log.String(), c.logs) })
		})
	}
}

func TestUpFailsWithTheCauseWhenItsFirstAttemptDoes(t *testing.T) {
	t.Parallel()
	mesh, names := meshtest.New(t), newNameServer(t, zone{})
	portal := portalTLS(t)
	stranger, _ := serveTCP(t, func(conn net.Conn) { signInPage(tls.Server(conn, portal)) })
	for address, cause := range map[string]string{
		"nowhere.qmesh.test": "DNS has no address", meshtest.FreeAddress(t): "connection refused", stranger: portalName,
	} {
		for _, join := range []string{address, "qmesh://" + meshtest.Token + "@" + address} {
			shop := mesh.Machine("shop", withoutAToken, meshtest.OverTCP, func(c *sidecar.Config) { c.Nameserver = names.address }).Start()
			result := shop.CLI("up", join)
			meshtest.Contains(t, result.Stderr, cause, "keeps trying")
			meshtest.Equal(t, "the exit status for "+join, result.Status, 1)
			shop.Stop()
		}
	}
}
