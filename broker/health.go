package broker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/broker/internal/metrics"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// Check takes each lock that calls and changes need, and reads the store, so it blocks or fails if the broker is stuck.
func (b *Broker) Check(ctx context.Context) error {
	b.router.Load()
	return b.registry.Check(ctx)
}

// Summary says in a line how the mesh does.
func (b *Broker) Summary() string {
	census := b.registry.Census()
	summary := fmt.Sprintf("serving %s: %d machines online, %d approved, %d pending", b.admin.CurrentJoin().Broker,
		b.router.Online(), census.ByStatus[protocol.StatusApproved], census.ByStatus[protocol.StatusPending])
	if cause := b.store.Report().Cause; cause != nil {
		summary += "; " + cause.Message
	}
	return summary
}

func (b *Broker) gauges() metrics.Gauges {
	census := b.registry.Census()
	calls, backlog := b.router.Load()
	gauges := metrics.Gauges{
		ByStatus: census.ByStatus, Cloned: census.Cloned, Unwritable: census.Unwritable, Online: b.router.Online(), Calls: calls, Backlog: backlog,
		MachineExpiry: census.FirstExpiry, CAExpiry: b.gateway.Certificate.CA.Roots()[0].NotAfter,
	}
	gauges.Offline, gauges.Undelivered = b.presence.CountOffline(), b.webhooks.Queued()
	gauges.Store = b.store.Report().State
	gauges.StoredBytes, gauges.PendingWraps = b.vault.Usage()
	if b.cluster != nil {
		gauges.Peers, gauges.Staleness = b.cluster.Peers(), b.cluster.Staleness()
	}
	if own, err := b.gateway.Certificate.Get(); err == nil {
		gauges.BrokerExpiry = own.Leaf.NotAfter
	}
	return gauges
}

// health fails if the broker takes no links, or its store needs a person.
func (b *Broker) health() error { return cmp.Or(b.router.Health(), b.store.Report().Fault()) }

func (b *Broker) brokers(ctx context.Context) []localapi.Broker {
	if b.cluster != nil {
		return b.cluster.Brokers(ctx)
	}
	return []localapi.Broker{{
		Address: b.admin.CurrentJoin().Broker, State: localapi.BrokerServing, Machines: b.router.Online(), Version: b.options.Version,
		StartedAt: b.started.UTC().Truncate(time.Second), Self: true,
	}}
}
