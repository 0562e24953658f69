package cluster

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

const (
	leaseLife = 6 * time.Second
	leasePace = time.Second
	// announcePause lets a crowd's arrivals share transactions.
	announcePause = 20 * time.Millisecond
)

func (c *Cluster) stir() { nudge(c.dirtied) }

// keepLease announces this broker and its machines, and all of them again whenever the lease was lost.
func (c *Cluster) keepLease(ctx context.Context) {
	var lease *store.Lease
	var announced member
	for due := time.Now(); ctx.Err() == nil; sleep(ctx, announcePause) {
		var err error
		if now := time.Now(); lease == nil {
			if lease, err = c.Etcd.Lease(ctx, leaseLife); err == nil {
				c.markDirty(nil)
			}
			announced, due = member{}, now.Add(leasePace)
		} else if !now.Before(due) { // by the clock, so that no flood of announcements puts it off
			err, due = lease.Renew(ctx), now.Add(leasePace)
		}
		if own := (member{c.instance, c.Version, c.started, c.leaving.Load(), protocol.ThisBuild(c.Version).Revision}); err == nil && own != announced {
			if err = lease.Commit(store.Vital(ctx), []store.Change{store.Put(brokerPrefix+c.Address, own)}); err == nil {
				announced = own
			}
		}
		if err == nil {
			err = c.announceMachines(ctx, lease)
		}
		if errors.Is(err, store.ErrLeaseLost) {
			c.Logger.Warn("the lease in etcd ran out, so this broker announces itself again")
			lease = nil
			continue
		}
		select {
		case <-c.dirtied:
		case <-time.After(time.Until(due)):
		case <-ctx.Done():
		}
	}
	if lease != nil {
		_ = lease.End(context.WithoutCancel(ctx)) // else it runs out
	}
}

// markDirty marks these machines as not announced, or for nil all.
func (c *Cluster) markDirty(ids []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ids == nil {
		ids = slices.Collect(maps.Keys(c.machines))
	}
	for _, id := range ids {
		c.dirty[id] = struct{}{}
	}
}

// announceMachines writes one transaction, so that renewals get their turn.
func (c *Cluster) announceMachines(ctx context.Context, lease *store.Lease) error {
	var ids []string
	var changes []store.Change
	c.mu.Lock()
	for id := range c.dirty {
		if len(ids) == store.MaxChanges {
			c.stir()
			break
		}
		change := store.Change{Key: machinePrefix + c.Address + "/" + id}
		if c.machines[id].Online {
			change.Value = []byte{}
		}
		ids, changes = append(ids, id), append(changes, change)
		delete(c.dirty, id)
	}
	c.mu.Unlock()
	if ids == nil {
		return nil
	}
	err := lease.Commit(ctx, changes)
	if err != nil {
		c.markDirty(ids)
	}
	return err
}
