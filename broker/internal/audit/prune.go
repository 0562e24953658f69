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

// Prune deletes the events from before a time, the oldest counted ones past their limit, and then the oldest of any
// kind while the log is over its quota.
func (l *Log) Prune(ctx context.Context, before time.Time) error {
	var size int64
	counted := 0
	err := l.each(ctx, "", func(event Event) bool {
		size += int64(store.Size(event.write()))
		if event.Counted {
			counted++
		}
		return true
	})
	if err != nil {
		return err
	}
	batch := store.Batch{Store: l.store}
	for _, doomed := range []func(Event) (this, more bool){
		func(e Event) (bool, bool) {
			return e.Counted && counted > maxCounted || e.Time().Before(before), counted > maxCounted || e.Time().Before(before)
		},
		func(e Event) (bool, bool) { return e.Counted && size > l.Quota, size > l.Quota },
		func(Event) (bool, bool) { return size > l.Quota, size > l.Quota },
	} {
		var failed error
		err := l.each(ctx, "", func(event Event) bool {
			this, more := doomed(event)
			if this {
				size, failed = size-int64(store.Size(event.write())), batch.Add(ctx, store.Change{Key: prefix + event.ID})
				if event.Counted {
					counted--
				}
			}
			return more && failed == nil
		})
		if err := errors.Join(err, failed, batch.Flush(ctx)); err != nil {
			return err
		}
	}
	l.size.Store(size)
	return nil
}
