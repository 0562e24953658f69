package vault

import (
	"context"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// matchBatch is how many readers one transaction adds or drops. Each takes two records and an audit event.
const matchBatch = (store.MaxChanges - 1) / 3

// reader is the record of a secret's reader.
type reader struct {
	// Matched says that only the secret's selector makes it one. The reconciler keeps such records in step with the
	// labels, and none counts once its machine has stopped matching, whether the reconciler has seen that or not.
	Matched bool `cbor:"1,keyasint,omitempty"`
}

// selection is the record of a secret's selector. It is not part of the head, which an older broker would rewrite without it.
type selection struct {
	Where protocol.Selector `cbor:"1,keyasint"`
}

// picks leaves out a machine that waits for its approval, whose labels may be those of a stolen token.
func picks(where protocol.Selector, m *registry.Machine) bool {
	return where != "" && isMember(m, time.Now()) && m.Belongs() && where.Matches(m.Labels, nil)
}

func (v *Vault) eachPicked(where protocol.Selector, visit func(*registry.Machine)) {
	v.Registry.Each(func(m *registry.Machine, _ *policy.Roles) {
		if picks(where, m) {
			visit(m)
		}
	})
}

// selector returns a secret's, or none.
func (v *Vault) selector(ctx context.Context, s *shelf) (protocol.Selector, error) {
	stored, _, err := store.Load[selection](ctx, v.Store, s.key(whereKey))
	return stored.Where, err
}

// isReader reports whether a secret is the machine's.
func (v *Vault) isReader(ctx context.Context, s *shelf, m *registry.Machine) (bool, error) {
	record, revision, err := store.Load[reader](ctx, v.Store, s.key(readerFolder+m.Member()))
	if err != nil || !record.Matched {
		return revision != 0, err
	}
	where, err := v.selector(ctx, s)
	return picks(where, m), err
}

// AssignWhere gives a secret to whoever matches a selector, now and later, in place of those that the one before picked.
// It waits a moment for the wraps that can be made now.
func (v *Vault) AssignWhere(ctx context.Context, actor audit.Subject, scope keyring.Scope, where protocol.Selector) (localapi.StoredSecret, error) {
	if where.IsRelative() {
		return localapi.StoredSecret{}, protocol.Errorf(protocol.InvalidRequest, "the selector %s needs a calling machine, and a secret has none", where).
			WithHint("name the value, as in site=paris")
	}
	if err := v.setSelector(ctx, scope, where, audit.Event{Actor: actor, Action: MsgAssign}); err != nil {
		return localapi.StoredSecret{}, err
	}
	for end, pause := time.Now().Add(wrapPatience), wrapPoll; ; pause += wrapPoll {
		s, err := v.open(ctx, scope)
		if err != nil {
			return localapi.StoredSecret{}, err
		}
		found, err := v.survey(ctx, s)
		if err != nil {
			return localapi.StoredSecret{}, err
		}
		if !found.closable || time.Now().After(end) {
			return v.describeSecret(ctx, s, found)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return localapi.StoredSecret{}, ctx.Err()
		}
	}
}

// UnassignWhere takes a secret from those that only its selector picked.
func (v *Vault) UnassignWhere(ctx context.Context, actor audit.Subject, scope keyring.Scope) error {
	return v.setSelector(ctx, scope, "", audit.Event{Actor: actor, Action: MsgUnassign})
}

func (v *Vault) setSelector(ctx context.Context, scope keyring.Scope, where protocol.Selector, event audit.Event) error {
	err := v.update(ctx, scope, func(tx *txn) error {
		if !tx.exists() {
			return errMissing(scope)
		}
		before, err := v.selector(ctx, tx.shelf)
		if err != nil || before == where {
			return err
		}
		change := store.Change{Key: tx.key(whereKey)}
		event.Detail = fmt.Sprintf("%s, where %s", scope.Name(), before)
		if where != "" {
			change = store.Put(change.Key, selection{where})
			event.Detail = fmt.Sprintf("%s, where %s", scope.Name(), where)
		}
		tx.write(change)
		tx.Rewraps++
		tx.events = append(tx.events, event)
		return nil
	})
	if err != nil {
		return err
	}
	return v.match(ctx, scope)
}

// match brings the records of a secret's readers in step with its selector. Those go first that have stopped matching,
// for which even a full store has room.
func (v *Vault) match(ctx context.Context, scope keyring.Scope) error {
	if err := v.matchBy(store.Vital(ctx), scope, v.dropUnmatched); err != nil {
		return err
	}
	return v.matchBy(ctx, scope, v.addMatched)
}

// matchStep decides on at most matchBatch readers, each with one audit event.
type matchStep func(ctx context.Context, tx *txn, where protocol.Selector, stored map[string]reader) error

func (v *Vault) matchBy(ctx context.Context, scope keyring.Scope, step matchStep) (err error) {
	for more := true; more && err == nil; {
		err = v.update(ctx, scope, func(tx *txn) error {
			more = false
			where, err := v.selector(ctx, tx.shelf)
			if err != nil || !tx.exists() {
				return err
			}
			stored, err := v.storedReaders(ctx, tx.shelf)
			if err == nil && where != "" { // or this broker could undo what another did for newer labels
				err = v.Registry.CatchUp(ctx)
			}
			if err == nil {
				err = step(ctx, tx, where, stored)
			}
			more = len(tx.events) == matchBatch
			return err
		})
	}
	return err
}

func (v *Vault) storedReaders(ctx context.Context, s *shelf) (map[string]reader, error) {
	stored := make(map[string]reader)
	return stored, store.Visit(ctx, v.Store, s.key(readerFolder), "", func(member string, record reader) (bool, error) {
		stored[member] = record
		return true, nil
	})
}

func (v *Vault) dropUnmatched(ctx context.Context, tx *txn, where protocol.Selector, stored map[string]reader) error {
	for member, record := range stored {
		m := v.Registry.MachineOf(member)
		if !record.Matched || picks(where, m) || len(tx.events) == matchBatch {
			continue
		}
		if err := v.unassign(ctx, tx, member); err != nil {
			return err
		}
		event := audit.Event{Actor: audit.Broker, Action: MsgUnassign, Detail: tx.scope.Name() + ", whose selector no longer picks the machine"}
		if m != nil {
			event.Machine = m.Subject()
		}
		tx.events = append(tx.events, event)
	}
	return nil
}

func (v *Vault) addMatched(_ context.Context, tx *txn, where protocol.Selector, stored map[string]reader) error {
	if where == "" {
		return nil
	}
	v.eachPicked(where, func(m *registry.Machine) {
		if _, has := stored[m.Member()]; !has && len(tx.events) < matchBatch {
			tx.assign(m.Member(), reader{Matched: true})
			tx.events = append(tx.events, audit.Event{
				Actor: audit.Broker, Action: MsgAssign, Machine: m.Subject(), Detail: fmt.Sprintf("%s, where %s", tx.scope.Name(), where),
			})
		}
	})
	return nil
}
