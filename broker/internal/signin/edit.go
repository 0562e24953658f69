package signin

import (
	"context"
	"errors"
	"fmt"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/store"
)

// edit is one change to one record.
type edit[T any] struct {
	record T
	exists bool
	// The record is written unless one of these is set.
	remove, keep bool
	also         []store.Change
	events       []audit.Event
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
		if _, err = s.Store.Commit(ctx, []store.Condition{{Key: key, Revision: revision}}, changes); errors.Is(err, store.ErrConflict) {
			continue
		}
		for i := 0; i < len(e.events) && err == nil; i++ {
			s.Audit.Announce(e.events[i])
		}
		return e.record, err
	}
}
