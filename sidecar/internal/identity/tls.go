package identity

import (
	"crypto/tls"
	"errors"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// TLS returns the config of a link that shows the certificate, and trusts only the mesh's brokers. The clock is this host's.
func (c *Credentials) TLS(clock func() time.Time) *tls.Config {
	return clientTLS(func(state tls.ConnectionState) error {
		leaf, now := state.PeerCertificates[0], clock()
		switch err := c.Roots.VerifyBroker(leaf, now); {
		case err == nil:
			return nil
		case pki.Roots{leaf}.VerifyBroker(leaf, time.Time{}) != nil: // not even by its own word
			return stranger(state, pki.ErrNotBroker)
		case errors.Is(err, pki.ErrExpired):
			return ClockError{now}
		}
		return stranger(state, pki.ErrUnknownRoot)
	}, func() (*tls.Certificate, error) { return c.certificate(), nil })
}

// tokenTLS dates the client's certificate by the broker's, so that a wrong clock here does not matter.
func tokenTLS(token string) (*tls.Config, error) {
	key := pki.DeriveTokenKey(token)
	ca, err := key.CA()
	if err != nil {
		return nil, err
	}
	var brokerTime atomic.Int64
	config := clientTLS(func(state tls.ConnectionState) error {
		leaf := state.PeerCertificates[0]
		brokerTime.Store(pki.IssuedAt(leaf).Unix())
		if ca.VerifyServer(leaf) != nil { // a broker shows the token's certificate or none
			return stranger(state, pki.ErrNotBroker)
		}
		return nil
	}, func() (*tls.Certificate, error) { return ca.ClientCertificate(time.Unix(brokerTime.Load(), 0)) })
	config.ServerName = key.ServerName
	return config, nil
}

func clientTLS(verify func(tls.ConnectionState) error, certificate func() (*tls.Certificate, error)) *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		NextProtos:           []string{protocol.ALPNQmesh},
		InsecureSkipVerify:   true, //nolint:gosec // verify takes the place of the check by host name
		VerifyConnection:     verify,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return certificate() },
	}
}

// stranger refuses a server that has not shown itself to be the broker, so that nothing it says counts as the broker's.
func stranger(state tls.ConnectionState, why error) error {
	return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: why}
}
