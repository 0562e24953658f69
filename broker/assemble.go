package broker

import (
	"context"
	"crypto/ed25519"
	"time"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/cluster"
	"github.com/qmesh/qmesh/broker/internal/console"
	"github.com/qmesh/qmesh/broker/internal/gateway"
	"github.com/qmesh/qmesh/broker/internal/metrics"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/broker/internal/webhook"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

// foundations are what a start has read or made, and the parts are built on.
type foundations struct {
	ca       *pki.Authority
	public   string // the address for join links
	site     web.Site
	receipts ed25519.PrivateKey
	escrow   keyring.Private
	webhooks webhook.Hooks

	// For one of several brokers.
	etcd       *store.Etcd
	advertised string
}

// The audit log may take a quarter of storage_quota, and always this much.
const (
	auditShare      = 4
	leastAuditQuota = 16 << 20
)

// clusterHooks are where the parts tell other brokers. A single broker has none.
type clusterHooks struct {
	settle      func(context.Context, int64)
	announce    func(router.Whereabouts)
	checkScopes func(context.Context) error
}

// assemble builds the parts: those that keep records and carry calls, the admin API over them, and the doors.
func (b *Broker) assemble(f foundations) {
	config, logger, pin := b.config, b.options.Logger, pki.Pin(f.ca.Roots()[0])
	b.metrics = metrics.New(b.options.Version, b.gauges)
	b.audit = audit.New(b.store, logger)
	b.audit.Refused, b.audit.Quota = b.metrics.Denied, max(int64(config.StorageQuota)/auditShare, leastAuditQuota)
	own := &authority.Certificate{CA: f.ca, Hosts: config.hosts(f.public)}
	var hooks clusterHooks
	if f.etcd != nil {
		f.etcd.SetQuota(int64(config.Cluster.Etcd.Quota))
		b.cluster = cluster.New(cluster.Config{
			Etcd: f.etcd, Certificate: own, Logger: logger, Address: f.advertised, Version: b.options.Version,
			MaxFrame: int(config.MaxMessageSize), MaxStale: time.Duration(config.Cluster.MaxStale),
		})
		hooks = clusterHooks{b.cluster.Settle, b.cluster.Announce, b.cluster.CheckScopes}
	}
	stream := b.openStream(f.webhooks)
	b.registry = registry.New(registry.Config{
		Store: b.store, Audit: b.audit, Events: stream, Authority: f.ca, Settle: hooks.settle, CheckBrokers: hooks.checkScopes,
		CertLifetime:      time.Duration(config.CertLifetime),
		AuthTokenLifetime: time.Duration(config.AuthTokenLifetime),
		TempAuthLifetime:  time.Duration(config.TempAuthLifetime),
	})
	b.presence = b.trackPresence(stream)
	b.router = router.New(router.Config{
		Registry: b.registry, Audit: b.audit, Logger: logger, Metrics: b.metrics, Announce: hooks.announce, Sighted: b.presence.Note,
		RequestTimeout: time.Duration(config.RequestTimeout), MaxFrame: int(config.MaxMessageSize), MaxUnapproved: int(config.MaxUnapprovedMessageSize),
	})
	if b.cluster != nil {
		b.cluster.Registry, b.cluster.Router = b.registry, b.router
	}
	b.vault = vault.New(vault.Config{
		Store: b.store, Registry: b.registry, Audit: b.audit, Events: stream, Logger: logger, Roots: f.ca.Roots(), ReceiptKey: f.receipts, Escrow: f.escrow,
		Online:   func(member string) bool { _, online := b.router.LinkOf(pki.MachineOf(member)); return online },
		LogQuota: int64(config.LogQuota), Quota: int64(config.StorageQuota),
	})
	b.signIn = signin.New(signin.Config{
		Store: b.store, Registry: b.registry, Audit: b.audit, Times: config.Web.times(), Pin: pin,
		BindIP: config.Web.BindIP, BindUserAgent: config.Web.BindUserAgent,
	})
	b.admin = admin.New(admin.Config{
		Registry: b.registry, Router: b.router, Vault: b.vault, SignIn: b.signIn, Metrics: b.metrics, Audit: b.audit, Store: b.store,
		MasterKeyFile: config.masterKeyFile(), Join: protocol.Join{Broker: f.public, Pin: pin},
		CertLifetime: time.Duration(config.CertLifetime), CAExpiresAt: f.ca.Roots()[0].NotAfter, Health: b.health,
		Address: f.advertised, Brokers: b.brokers, Presence: b.presence, Webhooks: b.webhooks,
	})
	b.openDoors(f, own)
}

func (b *Broker) openDoors(f foundations, own *authority.Certificate) {
	config, logger := b.config, b.options.Logger
	b.web = web.New(web.Config{
		Site: f.site, Admin: b.admin, SignIn: b.signIn, Logger: logger, Own: own,
		Console: console.New(console.Config{Site: f.site, Admin: b.admin, SignIn: b.signIn, Logger: logger, Version: b.options.Version}),
	})
	if config.Web.CertFile != "" {
		b.web.Configured = config.Web.certificate
	}
	b.gateway = gateway.New(gateway.Config{
		Registry: b.registry, Router: b.router, Admin: b.admin, Vault: b.vault, Audit: b.audit, Logger: logger, Metrics: b.metrics,
		Cluster: b.cluster, Certificate: own, WebTLS: b.web.TLS,
		Terms: protocol.Welcome{
			Build:          protocol.ThisBuild(b.options.Version),
			Keepalive:      config.keepalive(),
			RequestTimeout: time.Duration(config.RequestTimeout),
			MaxFrame:       int(config.MaxMessageSize),
			MaxUnapproved:  int(config.MaxUnapprovedMessageSize),
			Clustered:      b.cluster != nil,
		},
	})
	b.listener = &link.Listener{
		UDP: b.options.Sockets.UDP, TCP: b.options.Sockets.TCP, TLS: b.gateway.TLS(), Web: b.web.Take,
		Keepalive: config.keepalive(), Refused: b.gateway.Refused,
		Stalled: func(err error) { b.options.Logger.Warn("cannot accept a connection", "error", err) },
	}
}
