// Package cluster makes several brokers serve one mesh. They find each other in etcd. Each dials every other, hears on
// that trunk which machines the other has, and sends its calls there, so routing goes on while etcd is away.
package cluster

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	// joinPatience is how long a starting broker holds its machines back for trunks to the others, of which some may be dead.
	joinPatience = 3 * time.Second
	poll         = 10 * time.Millisecond
)

// Config is what a Cluster works with.
type Config struct {
	Etcd        *store.Etcd
	Registry    *registry.Registry
	Router      *router.Router
	Certificate *authority.Certificate
	Logger      *slog.Logger
	// Address is where the others reach this broker. It is also its name.
	Address  string
	Version  string
	MaxFrame int
	MaxStale time.Duration
}

// Cluster is safe for concurrent use.
type Cluster struct {
	Config
	instance string
	started  time.Time
	joined   chan struct{}
	dirtied  chan struct{} // wakes the lease's keeper
	greeted  chan struct{} // wakes dialBack
	tasks    sync.WaitGroup
	leaving  atomic.Bool
	newsAt   atomic.Int64 // since started

	mu       sync.Mutex
	members  map[string]member // by address, as etcd has them
	dialled  map[string]*outbound
	accepted map[*inbound]struct{}
	machines map[string]router.Whereabouts // this broker's, by ID
	dirty    map[string]struct{}           // those whose record in etcd is behind
}

// New returns a cluster of one. Run finds the others.
func New(config Config) *Cluster {
	return &Cluster{
		Config: config, instance: pki.NewID(8), started: time.Now(), joined: make(chan struct{}), dirtied: make(chan struct{}, 1),
		greeted: make(chan struct{}, 1), dialled: make(map[string]*outbound), accepted: make(map[*inbound]struct{}),
		machines: make(map[string]router.Whereabouts), dirty: make(map[string]struct{}),
	}
}

// Run keeps this broker in the cluster until ctx ends.
func (c *Cluster) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer c.tasks.Wait()
	defer stop()
	for _, task := range []func(context.Context){c.keepLease, c.join, c.dialBack, c.mindStaleness, c.balance} {
		c.tasks.Go(func() { task(ctx) })
	}
	if err := c.Etcd.Watch(ctx, brokerPrefix, func(update store.Update) error { return c.meet(ctx, update) }); ctx.Err() == nil {
		return err
	}
	return nil
}

// Joined is closed once calls can cross to and from the brokers that were there at the start.
func (c *Cluster) Joined() <-chan struct{} { return c.joined }

func (c *Cluster) join(ctx context.Context) {
	defer close(c.joined)
	whole := func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		for address, m := range c.members {
			if address != c.Address && !m.Leaving && (!c.hears(address) || !c.dialled[address].isUp()) {
				return false
			}
		}
		return c.members[c.Address].Instance == c.instance
	}
	ctx, cancel := context.WithTimeout(ctx, joinPatience)
	defer cancel()
	until(ctx, whole)
}

// until returns when the condition holds, or ctx ends.
func until(ctx context.Context, holds func() bool) {
	for !holds() && ctx.Err() == nil {
		sleep(ctx, poll)
	}
}

func nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func sleep(ctx context.Context, span time.Duration) bool {
	select {
	case <-time.After(span):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Peers counts the other brokers that this one has a trunk to, and that could take its machines.
func (c *Cluster) Peers() (up int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for address, out := range c.dialled {
		if out.isUp() && !c.members[address].Leaving {
			up++
		}
	}
	return up
}

// Evacuate sends this broker's machines to the others, if there are any.
func (c *Cluster) Evacuate(ctx context.Context) {
	c.leaving.Store(true)
	c.stir()
	if c.Peers() > 0 {
		c.Router.Evacuate(ctx)
	}
}

// Leave returns once no other broker has a call through this one, or when ctx ends. The router must have drained.
func (c *Cluster) Leave(ctx context.Context) { c.askAll(ctx, msgLeaving, nil) }

// settlePatience bounds how long one slow broker can hold up the answer to a change.
const settlePatience = time.Second

// Settle returns once the other brokers have heard all that this one has told them, and have the registry at this
// revision. So what is answered here holds there too, unless one is cut off.
func (c *Cluster) Settle(ctx context.Context, revision int64) {
	ctx, cancel := context.WithTimeout(ctx, settlePatience)
	defer cancel()
	c.askAll(ctx, msgSettle, protocol.Marshal(revision))
}
