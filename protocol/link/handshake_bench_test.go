package link

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// BenchmarkBareHandshake is the floor under a machine's return: quic-go's handshake with the mesh's certificates and one
// round trip, and nothing of a link. With -cpu 1 its time is the processor time of both ends. Links use the first case.
func BenchmarkBareHandshake(b *testing.B) {
	for _, c := range []struct {
		name    string
		curves  []tls.CurveID
		resumes bool
	}{{"hybrid", nil, false}, {"X25519", []tls.CurveID{tls.X25519}, false}, {"resumed", nil, true}} {
		b.Run(c.name, func(b *testing.B) {
			server, client := mutualTLS(b)
			client.CurvePreferences, server.SessionTicketsDisabled = c.curves, !c.resumes
			client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
			listener, err := quic.ListenAddr("127.0.0.1:0", server, &quic.Config{InitialPacketSize: packetSize, DisablePathMTUDiscovery: true})
			succeed(b, err)
			defer func() { succeed(b, listener.Close()) }()
			greetBare(b, listener, client)
			for b.Loop() {
				if state := greetBare(b, listener, client); state.DidResume != c.resumes {
					b.Fatalf("resumed: %v", state.DidResume)
				}
			}
		})
	}
}

func greetBare(b *testing.B, listener *quic.Listener, config *tls.Config) tls.ConnectionState {
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	succeed(b, err)
	defer socket.Close()
	client, err := quic.Dial(b.Context(), socket, listener.Addr(), config, quicConfig(time.Minute))
	succeed(b, err)
	defer func() { _ = client.CloseWithError(0, "") }()
	server, err := listener.Accept(b.Context())
	succeed(b, err)
	for _, way := range [][2]*quic.Conn{{client, server}, {server, client}} {
		out, err := way[0].OpenUniStream()
		succeed(b, err)
		succeed(b, out.Close())
		in, err := way[1].AcceptUniStream(b.Context())
		succeed(b, err)
		_, err = io.ReadAll(in)
		succeed(b, err)
	}
	return server.ConnectionState().TLS
}

func mutualTLS(b *testing.B) (server, client *tls.Config) {
	now := time.Now()
	certPEM, keyPEM, err := pki.GenerateAuthority(now)
	succeed(b, err)
	ca, err := pki.LoadAuthority(certPEM, keyPEM)
	succeed(b, err)
	broker, err := ca.IssueBroker([]string{"broker"}, now, time.Hour)
	succeed(b, err)
	key, err := pki.NewKey()
	succeed(b, err)
	machine, err := ca.IssueMachine(pki.Identity{ID: "id", Name: "till", Counter: 1}, &key.PublicKey, now, time.Hour)
	succeed(b, err)
	roots, alpn := x509.NewCertPool(), []string{protocol.ALPNQmesh}
	roots.AddCert(ca.Roots()[0])
	server = &tls.Config{NextProtos: alpn, Certificates: []tls.Certificate{*broker}, ClientCAs: roots, ClientAuth: tls.RequireAndVerifyClientCert}
	client = &tls.Config{NextProtos: alpn, Certificates: []tls.Certificate{{Certificate: [][]byte{machine.Raw}, PrivateKey: key}}, RootCAs: roots, ServerName: "broker"}
	return server, client
}

func succeed(b *testing.B, err error) {
	if err != nil {
		b.Helper()
		b.Fatal(err)
	}
}
