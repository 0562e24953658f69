package cluster

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// The keys, all under a broker's lease.
const (
	brokerPrefix  = "cluster/broker/"  // ADDRESS
	machinePrefix = "cluster/machine/" // ADDRESS/MACHINE
)

// member is a broker's record.
type member struct {
	Instance  string    `cbor:"1,keyasint"`
	Version   string    `cbor:"2,keyasint"`
	StartedAt time.Time `cbor:"3,keyasint"`
	Leaving   bool      `cbor:"4,keyasint,omitempty"`
	Revision  uint64    `cbor:"5,keyasint,omitempty"` // of its build
}

// CheckScopes returns an error while another broker runs that would ignore a role's scope.
func (c *Cluster) CheckScopes(ctx context.Context) error {
	return store.Visit(ctx, c.Etcd, brokerPrefix, "", func(address string, m member) (bool, error) {
		if address == c.Address || (protocol.Build{Revision: m.Revision}).KnowsSites() {
			return true, nil
		}
		return false, fmt.Errorf("the broker %s runs %.40q, which knows no labels in roles: upgrade every broker first, and then add them", address, m.Version)
	})
}

// Running returns how many brokers have announced themselves.
func Running(ctx context.Context, etcd *store.Etcd) (int, error) {
	return etcd.Count(ctx, brokerPrefix)
}

// meet dials each broker that is new. One whose lease has run out keeps its trunk for as long as that holds.
func (c *Cluster) meet(ctx context.Context, update store.Update) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if update.Snapshot {
		c.members = make(map[string]member)
	}
	for _, entry := range update.Entries {
		address := entry.Key[len(brokerPrefix):]
		m, err := store.Decode[member](entry)
		if err != nil {
			return err
		}
		c.members[address] = m
		switch {
		case entry.Value == nil:
			delete(c.members, address)
		case address == c.Address && m.Instance != c.instance && m.StartedAt.After(c.started):
			c.Logger.Error("another broker has the same cluster.advertise; give each its own", "advertise", address)
		default:
			c.dial(ctx, address)
		}
	}
	return nil
}

// dial runs under the lock.
func (c *Cluster) dial(ctx context.Context, address string) {
	if out := c.dialled[address]; out != nil {
		out.hurry()
	} else if address != c.Address {
		out = &outbound{cluster: c, address: address, wake: make(chan struct{}, 1)}
		c.dialled[address] = out
		c.tasks.Go(func() { out.keep(ctx) })
	}
}

// dialBack dials each broker that has dialled this one. One that is cut off from etcd is known in no other way.
func (c *Cluster) dialBack(ctx context.Context) {
	for {
		select {
		case <-c.greeted:
		case <-ctx.Done():
			return
		}
		c.mu.Lock()
		for in := range c.accepted {
			c.dial(ctx, in.address)
		}
		c.mu.Unlock()
	}
}

// hears reports, under the lock, whether a broker has a trunk to this one.
func (c *Cluster) hears(address string) bool {
	for in := range c.accepted {
		if in.address == address {
			return true
		}
	}
	return false
}

// Brokers describes them in the order of their addresses. While etcd is away, it goes by what the trunks have told.
func (c *Cluster) Brokers(ctx context.Context) []localapi.Broker {
	c.mu.Lock()
	brokers := []localapi.Broker{{Address: c.Address, Version: c.Version, StartedAt: c.started, Machines: len(c.machines), State: localapi.BrokerServing, Self: true}}
	if c.leaving.Load() {
		brokers[0].State = localapi.BrokerDraining
	} else if c.Etcd.Away() {
		brokers[0].State = localapi.BrokerCutOff
	}
	for address, out := range c.dialled {
		m, announced := c.members[address]
		b := localapi.Broker{Address: address, Version: m.Version, StartedAt: m.StartedAt, State: localapi.BrokerServing}
		switch {
		case !announced && !out.isUp():
			continue
		case !announced:
			b.State, b.Version, b.StartedAt = localapi.BrokerCutOff, out.last.Version, out.last.StartedAt
		case m.Leaving:
			b.State = localapi.BrokerDraining
		case !out.isUp():
			b.State = localapi.BrokerUnreachable
		}
		brokers = append(brokers, b)
	}
	c.mu.Unlock()
	for i := range brokers {
		b := &brokers[i]
		b.StartedAt = b.StartedAt.UTC().Truncate(time.Second)
		if b.State == localapi.BrokerUnreachable {
			b.Machines, _ = c.Etcd.Count(ctx, machinePrefix+b.Address+"/") // with neither way to know, it shows none
		} else if !b.Self {
			b.Machines = c.Router.OnlineAt(b.Address)
		}
	}
	slices.SortFunc(brokers, func(a, b localapi.Broker) int { return strings.Compare(a.Address, b.Address) })
	return brokers
}
