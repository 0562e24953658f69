package store

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// ErrLeaseLost means that a lease has run out, and its records are gone.
var ErrLeaseLost = rpctypes.ErrLeaseNotFound

// Lease holds records that etcd deletes unless it is renewed.
type Lease struct {
	etcd *Etcd
	id   clientv3.LeaseID
}

// Lease returns a new one.
func (e *Etcd) Lease(ctx context.Context, life time.Duration) (*Lease, error) {
	resp, err := ask(ctx, e, readAttempts, func(ctx context.Context) (*clientv3.LeaseGrantResponse, error) {
		return e.client.Grant(ctx, int64(life/time.Second))
	})
	if err != nil {
		return nil, err
	}
	return &Lease{etcd: e, id: resp.ID}, nil
}

// Commit writes records under the lease.
func (l *Lease) Commit(ctx context.Context, changes []Change) error {
	_, err := l.etcd.commit(ctx, nil, changes, l.id)
	return err
}

// Renew starts its life again.
func (l *Lease) Renew(ctx context.Context) error {
	_, err := ask(ctx, l.etcd, readAttempts, func(ctx context.Context) (*clientv3.LeaseKeepAliveResponse, error) {
		return l.etcd.client.KeepAliveOnce(ctx, l.id)
	})
	return err
}

// End deletes its records now.
func (l *Lease) End(ctx context.Context) error {
	_, err := ask(ctx, l.etcd, 1, func(ctx context.Context) (*clientv3.LeaseRevokeResponse, error) {
		return l.etcd.client.Revoke(ctx, l.id)
	})
	if errors.Is(err, ErrLeaseLost) {
		return nil
	}
	return err
}
