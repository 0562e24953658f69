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
	tokenPrefix     = prefix + "token/"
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
	Authority *pki.Authority

	// Settle, if set, returns once other brokers have a change too.
	Settle func(ctx context.Context, revision int64)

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
	applied int64         // the revision that view and observer have seen
	advance chan struct{} // closed and replaced when applied rises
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
		r.mu.Unlock()
		if err != nil {
			return err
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
		r.applied, r.advance = update.Revision, make(chan struct{})
		return nil
	})
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("following the store: %w", err)
}

// Revision returns that of the view, and a channel that is closed when it rises.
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

// Record audits an act that changes no record, such as taking a backup.
func (r *Registry) Record(ctx context.Context, actor Actor, action, detail string) error {
	return r.update(ctx, func(tx *txn) error {
		tx.audit(actor.Subject, action, nil, "%s", detail)
		return nil
	})
}

// txn collects one change. It reads the view as it was before.
type txn struct {
	*view
	now     time.Time
	changes []store.Change
	events  []audit.Event
}

// full reports whether one more machine, with its audit event, might not fit.
func (tx *txn) full() bool {
	const spare = 8
	return len(tx.changes)+len(tx.events) >= store.MaxChanges-spare || store.Size(tx.changes...) >= store.MaxSize/3
}

// update runs decide, perhaps more than once, and returns when what it decided is durable and in force.
func (r *Registry) update(ctx context.Context, decide func(tx *txn) error) error {
	seen, _ := r.Revision()
	revision, err := r.commit(ctx, decide)
	if r.config.Settle == nil {
		return err
	}
	// A refusal, or finding nothing to change, writes nothing, so no conflict shows that the view was behind.
	if revision == 0 && !errors.Is(err, errStore) && r.wasBehind(ctx, seen) {
		revision, err = r.commit(ctx, decide)
	}
	if revision != 0 {
		r.config.Settle(ctx, revision)
	}
	return err
}

// errStore marks a write that failed, and may have been made.
var errStore = errors.New("writing to the broker's store")

// lookPatience bounds what a store that is going away adds to an answer which needs no store.
const lookPatience = time.Second

// wasBehind catches up, if it can, and reports whether the view has changed since a revision.
func (r *Registry) wasBehind(ctx context.Context, seen int64) bool {
	ctx, cancel := context.WithTimeout(ctx, lookPatience)
	defer cancel()
	_ = r.CatchUp(ctx) // without the store, the view is the best that is known
	applied, _ := r.Revision()
	return applied != seen
}

func (r *Registry) commit(ctx context.Context, decide func(tx *txn) error) (revision int64, err error) {
	r.writing.Lock()
	defer r.writing.Unlock()
	for ctx.Err() == nil {
		r.mu.RLock()
		tx, head := &txn{view: &r.view, now: time.Now()}, r.view.head
		err := decide(tx)
		r.mu.RUnlock()
		if err != nil || len(tx.changes)+len(tx.events) == 0 {
			return 0, err
		}
		tx.changes = append(tx.changes, store.Change{Key: headKey, Value: []byte{}})
		for _, event := range tx.events {
			tx.changes = append(tx.changes, r.config.Audit.Change(event))
		}
		revision, err := r.config.Store.Commit(ctx, []store.Condition{{Key: headKey, Revision: head}}, tx.changes)
		if errors.Is(err, store.ErrConflict) {
			if err := r.CatchUp(ctx); err != nil {
				return 0, err
			}
			continue
		}
		if err != nil {
			return 0, fmt.Errorf("%w: %w", errStore, err)
		}
		for _, event := range tx.events {
			r.config.Audit.Announce(event)
		}
		return revision, r.awaitWatch(context.WithoutCancel(ctx), revision)
	}
	return 0, ctx.Err()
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
	head, err := r.config.Store.Get(ctx, headKey)
	if err != nil {
		return fmt.Errorf("reading the broker's store: %w", err)
	}
	return r.awaitWatch(ctx, head.Revision)
}

func put[T any](tx *txn, key string, record T) {
	tx.changes = append(tx.changes, store.Put(key, record))
}

func (tx *txn) putMachine(m *Machine) {
	m.UpdatedAt = tx.now
	put(tx, machinePrefix+m.ID, m)
}

func (tx *txn) delete(key string) { tx.changes = append(tx.changes, store.Change{Key: key}) }

func (tx *txn) audit(actor audit.Subject, action string, machine *Machine, format string, args ...any) {
	event := audit.Event{Actor: actor, Action: action, Detail: fmt.Sprintf(format, args...)}
	if machine != nil {
		event.Machine = machine.Subject()
	}
	tx.events = append(tx.events, event)
}

// edit returns a copy of a machine that still has its record and is not revoked.
func (tx *txn) edit(id string) (*Machine, error) {
	switch m := tx.machines[id]; {
	case m == nil:
		return nil, protocol.Errorf(protocol.NotFound, "the machine's record is gone")
	case m.Revoked:
		return nil, errRevoked()
	default:
		return new(*m), nil
	}
}

func errRevoked() error { return protocol.Errorf(protocol.Revoked, "client revoked") }
