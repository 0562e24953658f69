package store

import (
	"bytes"
	"context"
	"errors"
	"math"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// watchPulse is how often a watch asks for a sign of life. One that has none for two pulses moves to another member,
	// long before gRPC would notice.
	watchPulse = 400 * time.Millisecond
	// maxWitnesses is how many entries of its last transaction a watch keeps, to know its history again by.
	maxWitnesses = 4
)

// watch is a watcher's place in etcd's history.
type watch struct {
	etcd   *Etcd
	prefix string
	apply  func(Update) error

	seen      int64
	witnesses []Entry // what was written at that revision
	adrift    bool    // it needs a snapshot
	rewound   bool
}

// Watch implements Store. It outlasts etcd's absence. It starts afresh when the history that it needs is compacted, or
// is no longer the one that it has followed, because etcd was restored from a snapshot.
func (e *Etcd) Watch(ctx context.Context, prefix string, apply func(Update) error) error {
	for w := (&watch{etcd: e, prefix: prefix, apply: apply, adrift: true}); ctx.Err() == nil; pause(ctx, probePace/10) {
		resumed := !w.adrift
		if w.adrift {
			snapshot, err := e.scan(ctx, prefix, "", everything)
			if errors.Is(err, protocol.BrokerUnreachable) || ctx.Err() != nil {
				continue
			}
			if err == nil {
				snapshot.Rewound = w.rewound || snapshot.Revision < w.seen
				err = w.advance(snapshot)
			}
			if err != nil {
				return err
			}
		}
		if err := w.follow(ctx, resumed); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (w *watch) advance(update Update) error {
	w.seen, w.witnesses, w.adrift, w.rewound = update.Revision, nil, false, false
	for _, entry := range update.Entries {
		if entry.Revision == w.seen && len(w.witnesses) < maxWitnesses {
			w.witnesses = append(w.witnesses, entry)
		}
	}
	return w.apply(update)
}

// follow returns when its stream fails. That stream is a bare one, since the client's own watcher would resume it
// unseen, on whatever history it then finds.
func (w *watch) follow(ctx context.Context, resumed bool) error {
	var pulses errgroup.Group
	defer pulses.Wait() //nolint:errcheck // a fault shows as silence
	streaming, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	silence := time.AfterFunc(2*watchPulse, cancel)
	defer silence.Stop()
	stream, opened := w.open(streaming)
	if !opened {
		return nil
	}
	pulses.Go(func() (err error) {
		for err == nil && pause(streaming, watchPulse) {
			err = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_ProgressRequest{ProgressRequest: new(pb.WatchProgressRequest)}})
		}
		return err
	})
	for resp, failed := stream.Recv(); failed == nil; resp, failed = stream.Recv() {
		silence.Stop()
		// The check follows the stream's start, so a restore that it misses breaks the stream.
		if w.adrift = resp.CompactRevision != 0; w.adrift || resp.Canceled || resp.Created && resumed && !w.recognizes(ctx) {
			return nil
		}
		for _, update := range w.etcd.updates(resp.Events, w.seen) {
			if err := w.advance(update); err != nil {
				return err
			}
		}
		// A proxy keeps its streams over a restore. A member may also merely be behind.
		if w.adrift = resp.GetHeader().GetRevision() < w.seen && w.etcd.isBefore(ctx, w.seen); w.adrift {
			return nil
		}
		silence.Reset(2 * watchPulse)
	}
	return nil
}

// open starts at a revision that exists, since etcd gives no sign of life to a watch that waits for a later one.
func (w *watch) open(ctx context.Context) (stream pb.Watch_WatchClient, opened bool) {
	stream, err := pb.NewWatchClient(w.etcd.client.ActiveConnection()).Watch(ctx, grpc.WaitForReady(true), grpc.MaxCallRecvMsgSize(math.MaxInt32))
	if err != nil {
		return nil, false
	}
	key := w.etcd.prefix + w.prefix
	create := &pb.WatchCreateRequest{Key: []byte(key), RangeEnd: []byte(clientv3.GetPrefixRangeEnd(key)), StartRevision: w.seen}
	return stream, stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: create}}) == nil
}

// recognizes reports whether etcd is known to have the history that the watcher has seen. Its revision alone does not
// tell, since a restored etcd soon passes the old one again.
func (w *watch) recognizes(ctx context.Context) bool {
	w.adrift = len(w.witnesses) == 0
	for _, witness := range w.witnesses {
		resp, err := w.etcd.read(ctx, witness.Key, clientv3.WithRev(w.seen))
		if err != nil {
			w.adrift, w.rewound = !errors.Is(err, protocol.BrokerUnreachable), errors.Is(err, rpctypes.ErrFutureRev)
			return false
		}
		if !witness.matches(resp.Kvs) {
			w.adrift, w.rewound = true, true
			break
		}
	}
	return !w.adrift
}

func (e *Etcd) isBefore(ctx context.Context, revision int64) bool {
	resp, err := e.read(ctx, formatKey)
	return err == nil && resp.Header.Revision < revision
}

func (e Entry) matches(found []*mvccpb.KeyValue) bool {
	if len(found) == 0 {
		return e.Value == nil
	}
	return found[0].ModRevision == e.Revision && bytes.Equal(found[0].Value, e.Value)
}

// updates groups the events after a revision by their transactions, which etcd never splits over responses.
func (e *Etcd) updates(events []*mvccpb.Event, after int64) (updates []Update) {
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
