package broker

import (
	"context"
	"errors"
	"time"
)

// auditPace is how often the audit log's size is looked at. It may pass its quota by an eighth, so that pruning is rare.
const auditPace = time.Minute

// cleanUp prunes the audit log also at the start, which tells its size, and whenever it outgrows its quota.
func (b *Broker) cleanUp(ctx context.Context) {
	prune := func() error { return b.audit.Prune(ctx, time.Now().Add(-time.Duration(b.config.AuditRetention))) }
	due, look := time.NewTicker(time.Duration(b.config.CleanupInterval)), time.NewTicker(auditPace)
	defer due.Stop()
	defer look.Stop()
	for err := prune(); ctx.Err() == nil; {
		if err != nil {
			b.options.Logger.Error("clean-up failed", "error", err)
		}
		select {
		case <-ctx.Done():
		case <-due.C:
			err = errors.Join(b.registry.CleanUp(ctx), b.vault.CleanUp(ctx), b.signIn.CleanUp(ctx), b.webhooks.CleanUp(ctx), prune())
		case <-look.C:
			err = nil
			if b.audit.Size() > b.audit.Quota/8*9 {
				err = prune()
			}
		}
	}
}
