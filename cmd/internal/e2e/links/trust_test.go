package links

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

type authority struct{ cert, key []byte }

func newAuthority(t *testing.T) (a authority) {
	var err error
	a.cert, a.key, err = pki.GenerateAuthority(time.Now())
	meshtest.Must(t, err)
	return a
}

// signs makes a broker sign with this CA, and also trust the others.
func (a authority) signs(t *testing.T, others ...authority) func(*broker.Config) {
	folder, certs := t.TempDir(), slices.Clone(a.cert)
	for _, other := range others {
		certs = append(certs, other.cert...)
	}
	return func(c *broker.Config) {
		c.CACertFile, c.CAKeyFile = filepath.Join(folder, "ca.pem"), filepath.Join(folder, "ca.key")
		meshtest.Must(t, os.WriteFile(c.CACertFile, certs, 0o600))
		meshtest.Must(t, os.WriteFile(c.CAKeyFile, a.key, 0o600))
	}
}

// refused returns a machine, not started, that trusts its broker while the broker has dropped the machine's CA.
func refused(t *testing.T, transport tuning) *meshtest.Machine {
	old, next := newAuthority(t), newAuthority(t)
	mesh := meshtest.New(t, old.signs(t, next))
	shop := mesh.Join("shop", nil, transport)
	shop.Stop()
	mesh.Stop()
	next.signs(t)(&mesh.Config)
	mesh.Start()
	return shop
}

func TestARefusedCertificateIsNeverShownAsConnected(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport tuning) {
		shop := refused(t, transport).Start()
		status := complains(shop.Socket, "refused this machine's certificate")
		meshtest.Equal(t, "the state", status.State, localapi.Connecting)
		meshtest.Equal(t, "refused", status.Refused, true)
		meshtest.Equal(t, "links, with the one before", strings.Count(shop.Log.String(), "linked to the broker"), 1)
		unhealthy(shop.Socket)
	})
}

func TestARefusedMachineBacksOff(t *testing.T) {
	t.Parallel()
	shop, dials := refused(t, meshtest.OverTCP), make(chan time.Time, 1000)
	shop.Options.DialTCP = func(ctx context.Context, network, address string) (net.Conn, error) {
		dials <- time.Now()
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	shop.Start()
	last := meshtest.Receive(t, "a dial", dials)
	for _, least := range []time.Duration{time.Second / 2, time.Second, 2 * time.Second} {
		next := meshtest.Receive(t, "a dial", dials)
		if pause := next.Sub(last); pause < least {
			t.Fatalf("it paused for %v, and should for at least %v", pause, least)
		}
		last = next
	}
}

func TestABrokerWithANewCAIsNeverTrustedSilently(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport tuning) {
		mesh := meshtest.New(t)
		shop := mesh.Join("shop", nil, transport)
		before := shop.Status()
		mesh.Stop()
		mesh.Config.StateDir = filepath.Join(t.TempDir(), "rebuilt")
		mesh.Start()
		status := complains(shop.Socket, "CA")
		meshtest.Contains(t, status.LastError, "rebuilt", "backup", "qmesh reset")
		meshtest.Equal(t, "the fingerprint", status.Fingerprint, before.Fingerprint)
		meshtest.Equal(t, "machines, though the token still fits", len(mesh.Machines()), 0)

		shop.Do(http.MethodPost, "/v1/reset", "").OK()
		shop.Reaches(localapi.Pending)
	})
}

func TestAMachineAdoptsTheRootsThatItsBrokerLists(t *testing.T) {
	t.Parallel()
	old, next := newAuthority(t), newAuthority(t)
	mesh := meshtest.New(t, old.signs(t))
	shop := mesh.Join("shop", nil)
	for _, change := range []func(*broker.Config){old.signs(t, next), next.signs(t, old), next.signs(t)} {
		shop.Stop()
		mesh.Stop()
		change(&mesh.Config)
		mesh.Start()
		shop.Start().Reaches(localapi.Connected)
		renew(shop.Socket)
	}
}

// No certificate of the broker is kept over a restart, so none can have run out meanwhile.
func TestTheBrokerIssuesItselfACertificateAtEveryStart(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shown := func() *x509.Certificate {
		dialer := tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true, NextProtos: []string{protocol.ALPNQmesh}}}
		conn, err := dialer.DialContext(t.Context(), "tcp", mesh.Config.Listen)
		meshtest.Must(t, err)
		defer conn.Close()
		return conn.(*tls.Conn).ConnectionState().PeerCertificates[0]
	}
	shop, before := mesh.Join("shop", nil), shown()
	shop.Stop()
	mesh.Stop()
	mesh.Start()
	if after := shown(); after.Equal(before) || !pki.RenewalDue(after).After(time.Now()) {
		t.Fatalf("the certificate is the old one, or ends on %v", after.NotAfter)
	}
	shop.Start().Reaches(localapi.Connected)
}

func TestVersionsThatDifferWorkTogether(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shop := mesh.Machine("shop")
	shop.Options.Version = "v9.8.7"
	shop.Start().Reaches(localapi.Pending)
	mesh.Approve("shop")
	shop.Reaches(localapi.Connected)
	meshtest.Equal(t, "the listed version", record(mesh.Socket, shop.Status().ID).Version, "v9.8.7")
}

func TestVersionsThatCannotWorkTogetherAreBothNamed(t *testing.T) {
	t.Parallel()
	mesh, key := meshtest.New(t), pki.DeriveTokenKey(meshtest.Token)
	ca, err := key.CA()
	meshtest.Must(t, err)
	cert, err := ca.ClientCertificate(time.Now())
	meshtest.Must(t, err)
	own := protocol.ThisBuild("")
	for older, build := range map[string]protocol.Build{
		"broker":  {Version: "v9.0.0", Revision: own.Revision + 1, MinRevision: own.Revision + 1},
		"sidecar": {Version: "v0.0.1", Revision: own.MinRevision - 1},
	} {
		socket, err := new(net.Dialer).DialContext(t.Context(), "tcp", mesh.Config.Listen)
		meshtest.Must(t, err)
		conn, err := link.DialTCP(t.Context(), socket, &tls.Config{
			InsecureSkipVerify: true, ServerName: key.ServerName, Certificates: []tls.Certificate{*cert}, NextProtos: []string{protocol.ALPNQmesh},
		})
		meshtest.Must(t, err)
		meshtest.Must(t, conn.Send(&protocol.Message{
			ID: 1, Action: protocol.ActionRequest, Target: protocol.Target{Machine: protocol.System}, Type: protocol.MsgHello,
			Payload: protocol.Marshal(protocol.Hello{Build: build, Instance: "other", Keepalive: time.Second}),
		}))
		cause := conn.Run(func(*protocol.Message, *link.BodyReader) { conn.Close(link.ReasonDone, "the broker said hello") })
		meshtest.Contains(t, cause.Error(), build.Version, `"test"`, "upgrade the "+older)
	}
}
