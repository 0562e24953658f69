// Package broker is the hub of a mesh: it issues certificates, keeps the record of every machine, and carries calls.
package broker

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/admin"
	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/cluster"
	"github.com/qmesh/qmesh/broker/internal/gateway"
	"github.com/qmesh/qmesh/broker/internal/metrics"
	"github.com/qmesh/qmesh/broker/internal/presence"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/broker/internal/webhook"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

const storeFile = "broker.db"

// Options is what a broker gets from the program around it. Every field may be left out.
type Options struct {
	Logger  *slog.Logger
	Version string
	Sockets Sockets
	// Terminal is where a first start prints its auth token. Without one, none is made.
	Terminal io.Writer
}

// Broker is one broker.
type Broker struct {
	config  Config
	options Options
	passed  Sockets // those that are not the broker's to close, unless it has run
	first   bool    // this is the store's first start
	started time.Time
	ready   chan struct{}

	store    store.Store
	audit    *audit.Log
	metrics  *metrics.Metrics
	registry *registry.Registry
	router   *router.Router
	presence *presence.Tracker
	webhooks *webhook.Dispatcher
	vault    *vault.Vault
	admin    *admin.Service
	cluster  *cluster.Cluster // nil for a single broker
	signIn   *signin.Service
	web      *web.Server
	gateway  *gateway.Gateway
	listener *link.Listener

	reloading sync.Mutex
}

// New opens the store and the sockets. Run must follow, and releases them.
func New(ctx context.Context, config Config, options Options) (*Broker, error) {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	b := &Broker{config: config, options: options, passed: options.Sockets, started: time.Now(), ready: make(chan struct{})}
	if err := b.open(ctx); err != nil {
		return nil, errors.Join(err, b.close())
	}
	return b, nil
}

func (b *Broker) open(ctx context.Context) error {
	if err := b.config.Validate(); err != nil {
		return err
	}
	etcd, err := b.openStore(ctx)
	if err != nil {
		return err
	}
	unlocked, master, err := b.config.unlock(ctx, b.store, true)
	if err != nil {
		return err
	}
	b.store = unlocked
	if err := signin.MakeFirstKey(ctx, b.store); err != nil {
		return err
	}
	if err := b.options.Sockets.open(ctx, b.config); err != nil {
		return err
	}
	ca, err := b.loadCA(ctx)
	if err != nil {
		return err
	}
	_, port, _ := net.SplitHostPort(b.Addr().String())
	public, err := b.config.publicAddress(port)
	if err != nil {
		return err
	}
	receipts, _, err := authority.Seed(ctx, b.store, "receipt")
	if err != nil {
		return err
	}
	site, err := b.config.Web.parse(public)
	if err != nil {
		return err
	}
	f := foundations{
		ca: ca, public: public, site: site.site, etcd: etcd,
		receipts: ed25519.NewKeyFromSeed(receipts[:]), escrow: keyring.Private{Receive: master.Derive("escrow")},
	}
	if f.webhooks, err = b.config.webhooks(); err != nil {
		return err
	}
	if etcd != nil {
		if f.advertised, err = b.config.Cluster.advertised(b.Addr()); err != nil {
			return err
		}
	}
	b.assemble(f)
	resets, first, err := authority.Seed(ctx, b.store, "reset")
	// Each broker has its own, or any could be made to reset another's connections (RFC 9000, section 21.11).
	b.listener.ResetKey, b.first = authority.MasterKey(resets).Derive("resets of "+f.advertised), first
	return err
}

// openStore also returns the store as etcd, if it is that.
func (b *Broker) openStore(ctx context.Context) (*store.Etcd, error) {
	if !b.config.clustered() {
		path := filepath.Join(b.config.StateDir, storeFile)
		bolt, err := store.OpenBolt(path)
		if err != nil {
			return nil, err
		}
		b.store = bolt
		return nil, store.CheckFormat(ctx, bolt, path)
	}
	etcd, err := b.config.Cluster.Etcd.open(ctx)
	if err != nil {
		return nil, err
	}
	b.store = etcd
	// Starting a new mesh beside an old one's file would lock all its machines out.
	if records, err := etcd.Count(ctx, ""); err == nil && records == 0 {
		if _, err := os.Stat(filepath.Join(b.config.StateDir, storeFile)); err == nil {
			return nil, fmt.Errorf("etcd is empty, and %s holds a mesh: restore its backup into etcd, or move %s away to start a new one", b.config.StateDir, storeFile)
		}
	}
	return etcd, store.CheckFormat(ctx, etcd, b.config.Cluster.Etcd.Prefix+" in etcd")
}

func (b *Broker) loadCA(ctx context.Context) (ca *pki.Authority, err error) {
	if b.config.CACertFile != "" {
		ca, err = authority.ReadCA(b.config.CACertFile, b.config.CAKeyFile)
	} else {
		ca, err = authority.StoredCA(ctx, b.store)
	}
	if err != nil {
		return nil, err
	}
	return ca, authority.CheckDates(ca, time.Now())
}

func (b *Broker) close() error {
	b.options.Sockets.close(b.passed)
	if b.store == nil {
		return nil
	}
	return b.store.Close()
}

// Addr returns where machines connect, by UDP and TCP alike.
func (b *Broker) Addr() net.Addr { return b.options.Sockets.TCP.Addr() }

// Ready is closed once Run serves.
func (b *Broker) Ready() <-chan struct{} { return b.ready }
