package audit

import (
	"context"
	"errors"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
)

// maxCounted bounds the counted events that are kept, so that strangers cannot fill the store. They go before any change does.
const maxCounted = 100_000

// Size returns about how many bytes the log takes.
func (l *Log) Size() int64 { return l.size.Load() }

// pruning is what is left of the log while Prune deletes.
type pruning struct {
	log     *Log
	size    int64
	counted int
}

// Prune deletes the events from before a time, the oldest counted ones past their limit, and then the oldest of any
// kind while the log is over its quota.
func (l *Log) Prune(ctx context.Context, before time.Time) error {
	p := &pruning{log: l}
	if err := l.each(ctx, "", func(e Event) bool { p.tally(e, 1); return true }); err != nil {
		return err
	}
	old := func(e Event) bool { return e.Time().Before(before) }
	overQuota := func(Event) bool { return p.size > l.Quota }
	for _, pass := range []struct{ while, doomed func(Event) bool }{
		{while: func(e Event) bool { return old(e) || p.counted > maxCounted }, doomed: func(e Event) bool { return old(e) || e.Counted }},
		{while: overQuota, doomed: func(e Event) bool { return e.Counted }},
		{while: overQuota, doomed: func(Event) bool { return true }},
	} {
		if err := p.sweep(ctx, pass.while, pass.doomed); err != nil {
			return err
		}
	}
	l.size.Store(p.size)
	return nil
}

// tally adds an event, or with a sign of -1 takes it away.
func (p *pruning) tally(event Event, sign int) {
	p.size += int64(sign * store.Size(event.write()))
	if event.Counted {
		p.counted += sign
	}
}

// sweep goes from the oldest event for as long as while holds, and deletes those that are doomed.
func (p *pruning) sweep(ctx context.Context, while, doomed func(Event) bool) error {
	batch := store.Batch{Store: p.log.store}
	var failed error
	err := p.log.each(ctx, "", func(event Event) bool {
		if !while(event) {
			return false
		}
		if doomed(event) {
			p.tally(event, -1)
			failed = batch.Add(ctx, store.Change{Key: prefix + event.ID})
		}
		return failed == nil
	})
	return errors.Join(err, failed, batch.Flush(ctx))
}
