package dial

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

// notePatience is how long a proxy is given to pass a note on.
const notePatience = time.Second

// inquest finds out what is behind a handshake that has failed before the server proved who it is.
type inquest struct {
	dialTCP func(ctx context.Context, network, address string) (net.Conn, error)
	name    string // as the server is asked for
	address netip.AddrPort
	// mayNote lets a second handshake be spent on a stranger that is known, which else would double what each attempt costs.
	mayNote func() bool
}

// prepare returns a config for one handshake, which asks for the host by name and knows a stranger as such.
func (q inquest) prepare(given *tls.Config) *tls.Config {
	config := given.Clone()
	config.ServerName = cmp.Or(given.ServerName, q.name)
	config.VerifyConnection = func(state tls.ConnectionState) error { return asStranger(given.VerifyConnection(state)) }
	return config
}

// overTCP returns what to report in place of err.
func (q inquest) overTCP(ctx context.Context, err error) error {
	stranger, known := errors.AsType[*StrangerError](err)
	plain, unencrypted := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case known:
		if stranger != ErrOtherMesh && q.mayNote() {
			_, _ = q.visit(ctx)
		}
		return stranger
	case link.IsProxyHeaderRefusal(err):
		return errProxyHeader
	case unencrypted:
		return notABroker("without TLS and starting with %q", plain.RecordHeader[:])
	case link.IsCertificateRefusal(err):
		chain, trouble := q.visit(ctx)
		return verdict(err, chain, trouble)
	case errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET):
		return ErrHungUp
	}
	return err
}

// overQUIC returns what to report in place of err.
func (q inquest) overQUIC(ctx context.Context, err error) error {
	if stranger, known := errors.AsType[*StrangerError](err); known {
		return stranger
	}
	if !link.IsCertificateRefusal(err) {
		return err
	}
	var chain atomic.Pointer[[]*x509.Certificate]
	chain.Store(new([]*x509.Certificate))
	config := q.prepare(anonymous(func(state tls.ConnectionState) error {
		chain.Store(&state.PeerCertificates)
		return errOnlyAProbe
	}, protocol.ALPNQmesh, "h3"))
	_, trouble := link.DialQUIC(ctx, net.UDPAddrFromAddrPort(q.address), config, 0, nil) // it always fails
	return verdict(err, *chain.Load(), trouble)
}

var errOnlyAProbe = errors.New("only a probe")

// verdict says who sent an alert, by the chain that the same address shows when it is asked for nothing in particular.
// Trouble is why it showed none.
func verdict(alert error, chain []*x509.Certificate, trouble error) error {
	switch {
	case len(chain) == 0 && link.IsCertificateRefusal(trouble):
		return notABroker("which breaks TLS off and shows no broker's certificate")
	case len(chain) == 0:
		return trouble
	case !claimsBroker(chain[0]):
		return strangerShowing(chain[0])
	}
	root, err := pki.ShownRoot(chain, time.Time{})
	if err != nil {
		root = nil
	}
	return &AlertError{alert.Error(), root}
}

// anonymous trusts nobody, and shows nothing of this machine.
func anonymous(verify func(tls.ConnectionState) error, protocols ...string) *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS12,
		NextProtos:           protocols,
		InsecureSkipVerify:   true, //nolint:gosec // it only looks at the certificate, and sends nothing of worth
		VerifyConnection:     verify,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return nil, errOnlyAProbe },
	}
}

// visit returns the chain that the server shows to a browser, or else to whatever it does speak.
func (q inquest) visit(ctx context.Context) (chain []*x509.Certificate, err error) {
	ctx, cancel := context.WithTimeout(ctx, link.HandshakeTimeout)
	defer cancel()
	for _, protocols := range [][]string{{oauth.ALPNEnrol, "http/1.1"}, {protocol.ALPNQmesh, "h2"}} {
		var socket net.Conn
		if socket, err = q.dialTCP(ctx, "tcp", q.address.String()); err != nil {
			return nil, err
		}
		conn := tls.Client(socket, q.prepare(anonymous(func(state tls.ConnectionState) error {
			chain = state.PeerCertificates
			return nil
		}, protocols...)))
		if err = conn.HandshakeContext(ctx); err == nil && !claimsBroker(chain[0]) {
			q.leaveNote(conn)
		}
		_ = socket.Close()
		if chain != nil {
			break
		}
	}
	return chain, err
}

// leaveNote sends a request that says nothing. If the stranger is a proxy before the broker it passes that on, which is
// the only way for the broker to learn that machines are stopped there.
func (q inquest) leaveNote(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(notePatience))
	if _, err := fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n", link.PathMisdirected, q.name); err == nil {
		_, _ = conn.Read(make([]byte, 1))
	}
}
