package uplink

import (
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

const (
	maxSubject = 200
	// notePatience is how long a proxy is given to pass a note on.
	notePatience = time.Second

	strangerAdvice = "if this network has a captive portal, sign in to it; else check the address and its DNS record, " +
		"and that any proxy before the broker passes TCP through and does not end TLS"
)

// strangerError says that what answers is not known to be this mesh's broker. Whatever it said is no refusal.
type strangerError struct{ finding, advice string }

func (e *strangerError) Error() string { return e.finding + "; " + e.advice }

var (
	// Nothing here can tell a rebuilt broker from another mesh's, so the step that destroys data is the last one.
	errOtherMesh = &strangerError{
		"a broker answers whose certificate is from a CA that this machine does not trust",
		"check the address and its DNS record; if the broker was rebuilt, restore its backup; only if its operator " +
			"confirms that there is none, run qmesh reset, which deletes this machine's identity, logs and secrets, and enrol again",
	}
	errProxyHeader = &strangerError{
		"a proxy before the broker sends a PROXY protocol header, which the broker does not take", "turn that off in the proxy",
	}
)

func notABroker(how string, args ...any) *strangerError {
	return &strangerError{"something that is not a broker answers, " + fmt.Sprintf(how, args...), strangerAdvice}
}

// strangerShowing names a server by its certificate, in which anyone may have written anything.
func strangerShowing(leaf *x509.Certificate) *strangerError {
	subject := leaf.Subject.String()
	if subject == "" && len(leaf.DNSNames) > 0 {
		subject = leaf.DNSNames[0]
	}
	return notABroker("with a certificate for %q", protocol.Clip(subject, maxSubject))
}

func isStranger(err error) bool {
	_, is := errors.AsType[*strangerError](err)
	return is
}

// claimsBroker reports whether a certificate is a broker's of some mesh, by its own word.
func claimsBroker(leaf *x509.Certificate) bool {
	return pki.Roots{leaf}.VerifyBroker(leaf, time.Time{}) == nil
}

// alertError says that a broker broke a handshake off before it had shown who it is, as it does for a token that it does
// not know. The root is that of its chain, if it showed one when asked.
type alertError struct {
	alert string
	root  *x509.Certificate
}

func (e *alertError) Error() string { return "the broker broke the handshake off: " + e.alert }

// inquest finds out what is behind a handshake that has failed before the server proved who it is.
type inquest struct {
	dialTCP func(ctx context.Context, network, address string) (net.Conn, error)
	host    string
	address netip.AddrPort
	// mayNote lets a second handshake be spent on a stranger that is known, which else would double what each attempt costs.
	mayNote func() bool
}

// overTCP returns what to report in place of err.
func (q inquest) overTCP(ctx context.Context, err error) error {
	stranger, known := errors.AsType[*strangerError](err)
	plain, unencrypted := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case known:
		if stranger != errOtherMesh && q.mayNote() {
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
		return errHungUp
	}
	return err
}

var errHungUp = errors.New("the port is open, but the connection was closed unanswered; the broker is stopping or " +
	"overloaded, or a proxy before it cannot reach it or sends a PROXY protocol header")

// overQUIC returns what to report in place of err.
func (q inquest) overQUIC(ctx context.Context, err error) error {
	if stranger, known := errors.AsType[*strangerError](err); known {
		return stranger
	}
	if !link.IsCertificateRefusal(err) {
		return err
	}
	var chain atomic.Pointer[[]*x509.Certificate]
	chain.Store(new([]*x509.Certificate))
	config := q.anonymous(func(state tls.ConnectionState) error {
		chain.Store(&state.PeerCertificates)
		return errOnlyAProbe
	}, protocol.ALPNQmesh, "h3")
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
	return &alertError{alert.Error(), root}
}

// anonymous trusts nobody, and shows nothing of this machine.
func (q inquest) anonymous(verify func(tls.ConnectionState) error, protocols ...string) *tls.Config {
	config := clientTLS(verify, func() (*tls.Certificate, error) { return nil, errOnlyAProbe })
	config.MinVersion, config.ServerName, config.NextProtos = tls.VersionTLS12, q.host, protocols
	return config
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
		conn := tls.Client(socket, q.anonymous(func(state tls.ConnectionState) error {
			chain = state.PeerCertificates
			return nil
		}, protocols...))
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
	if _, err := fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n", link.PathMisdirected, q.host); err == nil {
		_, _ = conn.Read(make([]byte, 1))
	}
}
