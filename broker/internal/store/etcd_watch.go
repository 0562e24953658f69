package store

import (
	"context"
	"errors"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/qmesh/qmesh/protocol"
)

// watchPulse is how often a watch asks for a sign of life. One that has none for two pulses moves to another member,
// long before gRPC would notice.
const watchPulse = 400 * time.Millisecond

// Watch implements Store. It outlasts etcd's absence, and starts afresh when the history that it needs is compacted.
func (e *Etcd) Watch(ctx context.Context, prefix string, apply func(Update) error) error {
	for seen := int64(0); ctx.Err() == nil; pause(ctx, probePace/10) {
		if seen == 0 {
			snapshot, err := e.scan(ctx, prefix, "", everything)
			if errors.Is(err, protocol.BrokerUnreachable) || ctx.Err() != nil {
				continue
			}
			if err == nil {
				err = apply(snapshot)
			}
			seen = snapshot.Revision
			if err != nil {
				return err
			}
		}
		var err error
		if seen, err = e.follow(ctx, prefix, seen, apply); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// follow returns, when its stream fails, the revision to go on from, or 0 if that takes a snapshot.
func (e *Etcd) follow(ctx context.Context, prefix string, seen int64, apply func(Update) error) (int64, error) {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	watcher := clientv3.NewWatcher(e.client)
	defer watcher.Close() //nolint:errcheck // its error is that of the stream, which has ended
	defer cancel()
	silence := time.AfterFunc(2*watchPulse, cancel)
	defer silence.Stop()
	// It starts at a revision that exists, since etcd gives no sign of life to a watch that waits for a later one.
	responses := watcher.Watch(ctx, e.prefix+prefix, clientv3.WithPrefix(), clientv3.WithRev(seen))
	pulse := time.NewTicker(watchPulse)
	defer pulse.Stop()
	for {
		select {
		case <-pulse.C:
			_ = watcher.RequestProgress(ctx) // a fault shows as silence
		case resp, open := <-responses:
			// A member that is behind what was seen has been restored from a snapshot, or is new.
			if resp.CompactRevision != 0 || resp.IsProgressNotify() && resp.Header.Revision < seen && e.isBefore(ctx, seen) {
				return 0, nil
			}
			if !open || resp.Err() != nil {
				return seen, nil
			}
			silence.Stop()
			for _, update := range e.updates(resp.Events, seen) {
				if err := apply(update); err != nil {
					return seen, err
				}
				seen = update.Revision
			}
			silence.Reset(2 * watchPulse)
		}
	}
}

func (e *Etcd) isBefore(ctx context.Context, revision int64) bool {
	resp, err := e.read(ctx, formatKey)
	return err == nil && resp.Header.Revision < revision
}

// updates groups the events after a revision by their transactions, which etcd never splits over responses.
func (e *Etcd) updates(events []*clientv3.Event, after int64) (updates []Update) {
	for _, event := range events {
		entry := e.entry(event.Kv)
		if event.Type == clientv3.EventTypeDelete {
			entry.Value = nil
		}
		if entry.Revision > after {
			updates, after = append(updates, Update{Revision: entry.Revision}), entry.Revision
		}
		if last := len(updates) - 1; last >= 0 {
			updates[last].Entries = append(updates[last].Entries, entry)
		}
	}
	return updates
}
