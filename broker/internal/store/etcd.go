package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// A read is tried several times, each on the next member. A write cannot be, and so has all that time at once.
	readAttempts  = 3
	readPatience  = 1500 * time.Millisecond
	writePatience = readAttempts * readPatience
	// probePace is how soon an etcd that is back is noticed.
	probePace = 250 * time.Millisecond

	defaultQuota = 2 << 30
)

// EtcdConfig says where etcd is.
type EtcdConfig struct {
	Endpoints []string
	Prefix    string
	TLS       *tls.Config // nil for none
}

// Etcd is the Store that several brokers share. While etcd is away, it fails at once with BrokerUnreachable.
type Etcd struct {
	client *clientv3.Client
	prefix string
	room   etcdRoom
	away   atomic.Bool
	lost   chan struct{} // wakes the probe
	stop   context.CancelFunc
	probes sync.WaitGroup
}

// OpenEtcd connects nothing yet.
func OpenEtcd(config EtcdConfig) (*Etcd, error) {
	pace := backoff.DefaultConfig
	pace.BaseDelay, pace.MaxDelay = probePace, time.Second // gRPC's own pause grows to two minutes
	client, err := clientv3.New(clientv3.Config{
		Endpoints: config.Endpoints, TLS: config.TLS, Logger: zap.NewNop(), DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: writePatience,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{Backoff: pace, MinConnectTimeout: writePatience})},
	})
	if err != nil {
		return nil, fmt.Errorf("cluster.etcd: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	e := &Etcd{client: client, prefix: strings.TrimSuffix(config.Prefix, "/") + "/", lost: make(chan struct{}, 1), stop: stop}
	e.room.configured, e.room.measuring = defaultQuota, make(chan struct{}, 1)
	e.probes.Go(func() { e.probe(ctx) })
	return e, nil
}

// Close implements Store.
func (e *Etcd) Close() error {
	e.stop()
	e.probes.Wait()
	return e.client.Close()
}

// Away reports whether etcd has stopped answering.
func (e *Etcd) Away() bool { return e.away.Load() }

func (e *Etcd) probe(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-e.lost:
		case <-ctx.Done():
		}
		for e.away.Load() && pause(ctx, probePace) {
			_, err := within(ctx, readPatience, func(ctx context.Context) (*clientv3.GetResponse, error) { return e.client.Get(ctx, e.prefix+formatKey) })
			e.away.Store(err != nil)
		}
	}
}

func pause(ctx context.Context, span time.Duration) bool {
	select {
	case <-time.After(span):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func within[T any](ctx context.Context, patience time.Duration, do func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return do(ctx)
}

func errAway(detail string) error {
	return protocol.Errorf(protocol.BrokerUnreachable, "the broker cannot reach etcd, its store%s", detail).
		WithHint("calls go on; try again once etcd has a leader")
}

// ask tells etcd's own verdicts from its absence.
func ask[T any](ctx context.Context, e *Etcd, attempts int, do func(context.Context) (T, error)) (result T, err error) {
	if e.away.Load() {
		return result, errAway("")
	}
	for range attempts {
		result, err = within(ctx, writePatience/time.Duration(attempts), do)
		switch {
		case err == nil || ctx.Err() != nil:
			return result, err
		case errors.Is(err, rpctypes.ErrNoSpace):
			return result, errNoSpace()
		case slices.ContainsFunc(verdicts, func(verdict error) bool { return errors.Is(err, verdict) }):
			return result, fmt.Errorf("etcd: %w", err)
		}
	}
	e.away.Store(true)
	select {
	case e.lost <- struct{}{}:
	default:
	}
	if attempts == 1 {
		return result, errAway("; the change may have been made, so check before you repeat it")
	}
	return result, errAway("")
}

var verdicts = []error{
	rpctypes.ErrCompacted, rpctypes.ErrFutureRev, rpctypes.ErrLeaseNotFound, rpctypes.ErrRequestTooLarge, rpctypes.ErrTooManyOps,
	rpctypes.ErrDuplicateKey, rpctypes.ErrPermissionDenied, rpctypes.ErrUserEmpty,
}

func (e *Etcd) read(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	return ask(ctx, e, readAttempts, func(ctx context.Context) (*clientv3.GetResponse, error) {
		return e.client.Get(ctx, e.prefix+key, options...)
	})
}

// entry keeps an empty value apart from a deleted one, which etcd's types do not.
func (e *Etcd) entry(kv *mvccpb.KeyValue) Entry {
	entry := Entry{Key: string(kv.Key[len(e.prefix):]), Value: kv.Value, Revision: kv.ModRevision}
	if entry.Value == nil {
		entry.Value = []byte{}
	}
	return entry
}

// Get implements Store.
func (e *Etcd) Get(ctx context.Context, key string) (Entry, error) {
	resp, err := e.read(ctx, key)
	if err != nil || len(resp.Kvs) == 0 {
		return Entry{Key: key}, err
	}
	return e.entry(resp.Kvs[0]), nil
}

// Commit implements Store.
func (e *Etcd) Commit(ctx context.Context, conditions []Condition, changes []Change) (int64, error) {
	return e.commit(ctx, conditions, changes, clientv3.NoLease)
}

func (e *Etcd) commit(ctx context.Context, conditions []Condition, changes []Change, lease clientv3.LeaseID) (int64, error) {
	if err := checkLimits(conditions, changes); err != nil {
		return 0, err
	}
	p := priorityOf(ctx, changes)
	if p == bulk {
		e.Inspect(ctx)
	}
	if e.Away() {
		return 0, errAway("")
	}
	done, err := e.room.admit(p, changes)
	if err != nil {
		return 0, err
	}
	defer done()
	var compares []clientv3.Cmp
	for _, condition := range conditions {
		compares = append(compares, clientv3.Compare(clientv3.ModRevision(e.prefix+condition.Key), "=", condition.Revision))
	}
	var operations []clientv3.Op
	for i, change := range changes {
		switch {
		case slices.ContainsFunc(changes[i+1:], func(later Change) bool { return later.Key == change.Key }): // etcd takes each key once
		case change.Value == nil:
			operations = append(operations, clientv3.OpDelete(e.prefix+change.Key))
		default:
			operations = append(operations, clientv3.OpPut(e.prefix+change.Key, string(change.Value), clientv3.WithLease(lease)))
		}
	}
	resp, err := ask(ctx, e, 1, func(ctx context.Context) (*clientv3.TxnResponse, error) {
		return e.client.Txn(ctx).If(compares...).Then(operations...).Commit()
	})
	if err != nil {
		return 0, err
	}
	if !resp.Succeeded {
		return 0, ErrConflict
	}
	return resp.Header.Revision, nil
}

// Count returns how many keys start with the prefix.
func (e *Etcd) Count(ctx context.Context, prefix string) (int, error) {
	resp, err := e.read(ctx, prefix, clientv3.WithPrefix(), clientv3.WithCountOnly())
	if err != nil {
		return 0, err
	}
	return int(resp.Count), nil
}
