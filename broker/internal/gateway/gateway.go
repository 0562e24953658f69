// Package gateway is the broker's door for machines. It decides who a link is, answers system messages, and hands
// calls to the router.
package gateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/cluster"
	"github.com/qmesh/qmesh/broker/internal/metrics"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Config is what a Gateway works with.
type Config struct {
	Registry    *registry.Registry
	Router      *router.Router
	Admin       *admin.Service
	Vault       *vault.Vault
	Cluster     *cluster.Cluster // nil for a single broker
	Audit       *audit.Log
	Logger      *slog.Logger
	Metrics     *metrics.Metrics
	Certificate *authority.Certificate

	// WebTLS returns the settings for a client over TCP that does not ask for a link.
	WebTLS func(*tls.ClientHelloInfo) (*tls.Config, error)
	// Terms holds the fields of the broker's hello that are the same for all.
	Terms protocol.Welcome
}

// Gateway is safe for concurrent use.
type Gateway struct {
	Config
	roots  pki.Roots
	quotas tokenQuotas
	proofs proofs
}

// New returns a gateway.
func New(config Config) *Gateway {
	roots := config.Certificate.CA.Roots()
	config.Terms.Roots = pki.EncodeCertificates(roots...)
	return &Gateway{Config: config, roots: roots}
}

var errUnknownToken = protocol.Errorf(protocol.InvalidToken, "the provisioning token is wrong, revoked or expired")

// TLS returns the settings for both transports. Nothing is resumed, so every link proves its key.
func (g *Gateway) TLS() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		remote := hello.Conn.RemoteAddr()
		if remote.Network() == "tcp" && !slices.Contains(hello.SupportedProtos, protocol.ALPNQmesh) {
			return g.WebTLS(hello)
		}
		certificate, err := g.certificateFor(hello.ServerName)
		if err != nil {
			g.Refused(remote, err)
			return nil, err
		}
		return &tls.Config{
			MinVersion:             tls.VersionTLS13,
			NextProtos:             []string{protocol.ALPNQmesh, protocol.ALPNQconn},
			Certificates:           []tls.Certificate{*certificate},
			ClientAuth:             tls.RequireAnyClientCert,
			SessionTicketsDisabled: true,
			VerifyConnection: func(state tls.ConnectionState) error {
				who, err := g.identify(state)
				if err != nil {
					g.Refused(remote, protocol.Errorf(protocol.Unauthenticated, "%v", err))
					return err
				}
				g.proofs.put(who)
				return nil
			},
		}, nil
	}}
}

func (g *Gateway) certificateFor(serverName string) (*tls.Certificate, error) {
	if !pki.IsProvisioningName(serverName) {
		return g.Certificate.Get()
	}
	token := g.Registry.TokenNamed(serverName)
	if token == nil {
		g.Metrics.Provisioned(errUnknownToken)
		return nil, errUnknownToken
	}
	ca, err := token.Key.CA()
	if err != nil {
		return nil, err
	}
	return ca.ServerCertificate(time.Now())
}

// credential is what a client's certificate proves: a provisioning token, another broker, or else a machine.
type credential struct {
	tokenID string
	broker  bool
	machine pki.Identity
	leaf    *x509.Certificate
}

// recognise is identify for a link whose handshake is over.
func (g *Gateway) recognise(conn *link.Conn) (credential, error) {
	state := conn.TLS()
	if who, proved := g.proofs.take(state.PeerCertificates); proved {
		return who, nil
	}
	return g.identify(state)
}

// identify goes by the CA that the certificate verifies to, never by what it says.
func (g *Gateway) identify(state tls.ConnectionState) (credential, error) {
	if len(state.PeerCertificates) == 0 {
		return credential{}, errors.New("the client shows no certificate")
	}
	leaf, now := state.PeerCertificates[0], time.Now()
	machine, err := g.roots.VerifyMachine(leaf, now)
	if err == nil {
		// A configured CA may sign for others too, so even a verified name must be one that the mesh would give.
		if name, _ := protocol.MachineName(machine.Name); name != machine.Name || protocol.CheckName("ID", machine.ID) != nil {
			return credential{}, errors.New("the certificate names no machine")
		}
		return credential{machine: machine, leaf: leaf}, nil
	}
	if g.Cluster != nil && g.roots.VerifyBroker(leaf, now) == nil {
		return credential{broker: true}, nil
	}
	token := g.Registry.TokenNamed(state.ServerName)
	if token == nil {
		return credential{}, err
	}
	ca, err := token.Key.CA()
	if err != nil {
		return credential{}, err
	}
	return credential{tokenID: token.ID}, ca.VerifyClient(leaf, now)
}

// Refused audits a handshake that was turned away.
func (g *Gateway) Refused(remote net.Addr, cause error) {
	host, _, _ := net.SplitHostPort(remote.String())
	g.Audit.Refuse(audit.Subject{Name: "address " + host}, "handshake", audit.Subject{}, cause)
}

func (g *Gateway) flagClone(ctx context.Context, machine audit.Subject, cause error) {
	g.Audit.Refuse(machine, "clone", machine, protocol.Errorf(protocol.Conflict, "%v", cause))
	if err := g.Registry.FlagClone(ctx, machine.ID); err != nil && ctx.Err() == nil {
		g.Logger.Error("cannot flag a cloned machine", "machine", machine.Name, "error", err)
	}
}
