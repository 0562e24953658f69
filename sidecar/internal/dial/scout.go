package dial

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// Scout reaches a host without making a link. It keeps no score, and is safe for concurrent use.
type Scout struct {
	racer    racer
	resolver resolver
}

// NewScout returns one that tries any transport that it is asked to, whichever the config names.
func NewScout(config Config) *Scout { return &Scout{newRacer(config), newResolver(config.Nameserver)} }

// LookUp returns the addresses that DNS has for a host:port.
func (s *Scout) LookUp(ctx context.Context, host string) ([]netip.AddrPort, error) {
	return s.resolver.lookUp(ctx, host, Place{})
}

// Probe returns the certificate of the broker, of whichever mesh, that answers at one of a host's addresses. It gives
// the handshake up as soon as it has seen that.
func (s *Scout) Probe(ctx context.Context, host string, addresses []netip.AddrPort, transport link.Transport) (*x509.Certificate, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var shown atomic.Pointer[x509.Certificate]
	config := anonymous(func(state tls.ConnectionState) error {
		leaf := state.PeerCertificates[0]
		if !claimsBroker(leaf) {
			return strangerShowing(leaf)
		}
		shown.Store(leaf)
		cancel()
		return errOnlyAProbe
	}, protocol.ALPNQmesh)
	config.MinVersion = tls.VersionTLS13
	_, err := new(s.racer).race(ctx, host, addresses, config, Search{only: transport}) // on a copy, whose score is dropped
	if leaf := shown.Load(); leaf != nil {
		return leaf, nil
	}
	return nil, err
}

// DialTLS returns a plain TLS connection to the first of a host's addresses that completes one. The config is as a Target's.
func (s *Scout) DialTLS(ctx context.Context, host string, config *tls.Config) (net.Conn, error) {
	addresses, failure := s.LookUp(ctx, host)
	for _, address := range addresses {
		conn, err := dialTLS(ctx, s.racer.inquest(host, address), config)
		if err == nil {
			return conn, nil
		}
		failure = telling(failure, err)
	}
	return nil, failure
}

func dialTLS(ctx context.Context, q inquest, config *tls.Config) (net.Conn, error) {
	patience, cancel := context.WithTimeout(ctx, link.HandshakeTimeout)
	defer cancel()
	socket, err := q.dialTCP(patience, "tcp", q.address.String())
	if err != nil {
		return nil, err
	}
	conn := tls.Client(socket, q.prepare(config))
	patience, cancel = context.WithTimeout(ctx, 2*link.HandshakeTimeout)
	defer cancel()
	if err := conn.HandshakeContext(patience); err != nil {
		_ = socket.Close()
		return nil, q.overTCP(ctx, err)
	}
	return conn, nil
}
