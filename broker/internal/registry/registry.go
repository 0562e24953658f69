// Package registry keeps the records of machines, tokens and roles. Reads come from an in-memory view that follows the
// store's watch. Each change is decided against that view, and committed on the condition that no other came between.
package registry

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// The keys. Every change also writes headKey, whose revision thereby stands for the whole registry.
const (
	prefix          = "registry/"
	headKey         = prefix + "head"
	rolesKey        = prefix + "roles"
	machinePrefix   = prefix + "machine/"
	labelsPrefix    = prefix + "labels/"
	tokenPrefix     = prefix + "token/"
	termsPrefix     = tokenPrefix + "terms/"
	authTokenPrefix = prefix + "auth-token/"
)

// SecretPrefix starts the records that hold keys, and must be encrypted.
const SecretPrefix = tokenPrefix

// Observer hears of each change before the change is answered. It may read the registry, but not change it.
type Observer interface {
	MachineChanged(id string)
	RolesChanged()
}

// Config is what a Registry works with.
type Config struct {
	Store     store.Store
	Audit     *audit.Log
	Events    *events.Stream
	Authority *pki.Authority

	// Settle, if set, returns once other brokers have a change too.
	Settle func(ctx context.Context, revision int64)
	// CheckBrokers, if set, returns an error while the cluster has one that knows no scopes.
	CheckBrokers func(context.Context) error

	CertLifetime      time.Duration
	AuthTokenLifetime time.Duration
	TempAuthLifetime  time.Duration
}

// Registry is safe for concurrent use. Reads never touch the store.
type Registry struct {
	config  Config
	writing sync.Mutex // spares this broker's own changes the conflicts with each other

	mu      sync.RWMutex
	view    view
	applied int64         // the revision of the head that view and observer have seen
	advance chan struct{} // closed and replaced when applied changes
	stopped chan struct{}
}

// New returns a registry that is empty until Run has loaded it.
func New(config Config) *Registry {
	return &Registry{config: config, view: newView(), applied: -1, advance: make(chan struct{}), stopped: make(chan struct{})}
}

// Run keeps the view current until ctx ends.
func (r *Registry) Run(ctx context.Context, observer Observer) error {
	defer close(r.stopped)
	err := r.config.Store.Watch(ctx, prefix, func(update store.Update) error {
		r.mu.Lock()
		machines, roles, err := r.view.apply(update)
		head := r.view.head
		rewound := update.Rewound || head < r.applied
		r.mu.Unlock()
		if err != nil {
			return err
		}
		if rewound {
			r.config.Audit.Count(audit.Event{Actor: audit.Broker, Action: "store went back", Outcome: audit.OK, Detail: fmt.Sprintf(
				"it was restored under a running broker, to revision %d; repeat the revocations made since its snapshot", update.Revision)})
		}
		if roles {
			observer.RolesChanged()
		}
		for _, id := range machines {
			observer.MachineChanged(id)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		close(r.advance)
		r.applied, r.advance = head, make(chan struct{})
		return nil
	})
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("following the store: %w", err)
}

// Revision returns that of the view, and a channel that is closed when it changes. It falls only if the store is restored.
func (r *Registry) Revision() (int64, <-chan struct{}) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.applied, r.advance
}

// Loaded blocks until Run has loaded the view.
func (r *Registry) Loaded(ctx context.Context) error { return r.Await(ctx, 0) }

// Await blocks until the view has a revision.
func (r *Registry) Await(ctx context.Context, revision int64) error {
	for {
		applied, advance := r.Revision()
		if applied >= revision {
			return nil
		}
		select {
		case <-advance:
		case <-r.stopped:
			return protocol.Errorf(protocol.BrokerUnreachable, "the broker is stopping")
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Check returns once a change could begin, and the store answers or is known to be away, which no restart would mend.
func (r *Registry) Check(ctx context.Context) error {
	r.writing.Lock()
	defer r.writing.Unlock()
	if err := r.CatchUp(ctx); !errors.Is(err, protocol.BrokerUnreachable) {
		return err
	}
	return nil
}

// watchPatience bounds the wait for a change that the store has. Only a store that goes away just then takes that long.
const watchPatience = 10 * time.Second

func (r *Registry) awaitWatch(ctx context.Context, revision int64) error {
	ctx, cancel := context.WithTimeoutCause(ctx, watchPatience,
		protocol.Errorf(protocol.BrokerUnreachable, "the store has a change that has not reached this broker").WithHint("check before you repeat it"))
	defer cancel()
	return r.Await(ctx, revision)
}

// CatchUp returns once the view has every change that was made before, by whichever broker.
func (r *Registry) CatchUp(ctx context.Context) error {
	applied, advance := r.Revision()
	head, err := r.config.Store.Get(ctx, headKey)
	if err != nil {
		return fmt.Errorf("reading the broker's store: %w", err)
	}
	if head.Revision < applied { // a view that is ahead of its store is not current, whatever the watch makes of it
		select {
		case <-advance:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(lookPatience):
			return protocol.Errorf(protocol.BrokerUnreachable, "the store went back in time, and the broker has not yet read it again").WithHint("try again shortly")
		}
	}
	return r.awaitWatch(ctx, head.Revision)
}
