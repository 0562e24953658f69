package broker

import (
	"time"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/presence"
	"github.com/qmesh/qmesh/broker/internal/webhook"
)

// leads reports whether this broker does what only one of a cluster may: announce presence, and deliver webhooks.
func (b *Broker) leads() bool { return b.cluster == nil || b.cluster.Leads() }

// openStream builds the stream of events, with the webhooks that follow it.
func (b *Broker) openStream(hooks webhook.Hooks) *events.Stream {
	logger := b.options.Logger
	b.webhooks = webhook.New(webhook.Config{Store: b.store, Logger: logger, Version: b.options.Version, Leads: b.leads, Count: b.metrics.Delivered})
	b.webhooks.SetHooks(hooks)
	return &events.Stream{Audit: b.audit, Logger: logger, Count: b.metrics.Happened, Wanted: b.webhooks.Wants}
}

func (b *Broker) trackPresence(stream *events.Stream) *presence.Tracker {
	config := presence.Config{
		Store: b.store, Registry: b.registry, Events: stream, Logger: b.options.Logger, Leads: b.leads,
		OfflineAfter: time.Duration(b.config.offlineAfter()), Keepalive: b.config.keepalive(), CertLifetime: time.Duration(b.config.CertLifetime),
		Serves: func() bool { return b.router.Health() == nil },
	}
	if b.cluster != nil {
		config.Elsewhere = b.cluster.Elsewhere
	}
	return presence.New(config)
}
