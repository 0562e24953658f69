package broker

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

const inspectionPace = time.Second

// followStore keeps the view current until ctx ends. If it cannot, the view may lack a revocation, so every link is
// closed at once, with no grace.
func (b *Broker) followStore(ctx context.Context) error {
	err := b.registry.Run(ctx, b.router)
	if err != nil {
		b.router.Refuse(protocol.Errorf(protocol.BrokerUnreachable, "the broker stops, since its store has failed"), true)
	}
	return err
}

// mindStore keeps the store's health up to date, and logs each change of it.
func (b *Broker) mindStore(ctx context.Context) {
	for last := store.Sound; ctx.Err() == nil; {
		b.store.Inspect(ctx)
		switch health := b.store.Report(); {
		case health.State == last || ctx.Err() != nil:
		case health.Cause == nil:
			last = health.State
			b.options.Logger.Info("the store takes every change again")
		default:
			last = health.State
			b.options.Logger.Error(health.Cause.Message, "hint", health.Cause.Hint)
		}
		pace := inspectionPace
		if last == store.Sound { // a broker with rare heartbeats is meant to sleep
			pace = max(pace, b.config.keepalive()/10)
		}
		select {
		case <-time.After(pace):
		case <-ctx.Done():
		}
	}
}
