package signin

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/store"
)

// edit is one change to one record.
type edit[T any] struct {
	record T
	exists bool
	remove bool // delete the record instead of writing it
	keep   bool // commit nothing at all
	also   []store.Change
	events []audit.Event
}

func (e *edit[T]) audit(actor audit.Subject, action, format string, args ...any) {
	e.events = append(e.events, audit.Event{Actor: actor, Action: action, Detail: fmt.Sprintf(format, args...)})
}

// change runs decide until no other change has come between, and returns the record as decide left it.
func change[T any](ctx context.Context, s *Service, key string, decide func(*edit[T]) error) (T, error) {
	for {
		record, revision, err := store.Load[T](ctx, s.Store, key)
		e := &edit[T]{record: record, exists: revision != 0}
		if err == nil {
			err = decide(e)
		}
		if err != nil || e.keep {
			return e.record, err
		}
		changes := append(e.also, store.Put(key, e.record))
		if e.remove {
			changes[len(changes)-1].Value = nil
		}
		for _, event := range e.events {
			changes = append(changes, s.Audit.Change(event))
		}
		// Whoever has a session or has proved a key must get in to revoke, also when the store is full.
		if e.exists && strings.HasPrefix(key, sessionPrefix) || strings.HasPrefix(key, challengePrefix) {
			ctx = store.Vital(ctx)
		}
		_, err = s.Store.Commit(ctx, []store.Condition{{Key: key, Revision: revision}}, changes)
		if errors.Is(err, store.ErrConflict) {
			continue
		}
		if err != nil {
			return e.record, err
		}
		for _, event := range e.events {
			s.Audit.Announce(event)
		}
		return e.record, nil
	}
}
