package registry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// txn collects one change. It reads the view as it was before.
type txn struct {
	*view
	now      time.Time
	changes  []store.Change
	events   []audit.Event
	happened []events.Event
	last     written

	approveOff []string // the IDs of the tokens that thereby cease to approve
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
		r.mu.Lock()
		r.view.coming = tx.last
		r.mu.Unlock()
		tx.changes = append(tx.changes, store.Change{Key: headKey, Value: []byte{}})
		for _, event := range tx.events {
			tx.changes = append(tx.changes, r.config.Audit.Change(event))
		}
		tx.changes = append(tx.changes, r.config.Events.Changes(tx.happened)...)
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
		r.config.Events.Announce(tx.happened)
		return revision, r.awaitWatch(context.WithoutCancel(ctx), revision)
	}
	return 0, ctx.Err()
}

func put[T any](tx *txn, key string, record T) {
	tx.changes = append(tx.changes, store.Put(key, record))
}

func (tx *txn) putMachine(m *Machine) {
	m.UpdatedAt = tx.now
	tx.noteEvents(m)
	tx.last = written{new(*m), encodeMachine(m)}
	tx.changes = append(tx.changes, store.Change{Key: machinePrefix + m.ID, Value: tx.last.value})
	tx.putLabels(m.ID, m.Labels)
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
