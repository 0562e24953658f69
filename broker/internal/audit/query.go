package audit

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// maxCounted bounds the counted events that are kept, so that strangers cannot fill the store. They never push out a change.
const maxCounted = 100_000

// Filter picks events. Its zero value picks all.
type Filter struct {
	After        string // an event's ID
	Machine      string // a name or an ID, as the subject or the actor
	Actor        string // a name or an ID
	Since, Until time.Time
}

func (s Subject) is(name string) bool {
	return strings.EqualFold(s.Name, name) || s.ID == name || s.Name == "user "+name
}

func (f Filter) matches(e Event) bool {
	return (f.Actor == "" || e.Actor.is(f.Actor)) &&
		(f.Machine == "" || e.Machine.is(f.Machine) || e.Actor.ID != "" && e.Actor.is(f.Machine))
}

// List returns up to limit events, the oldest first.
func (l *Log) List(ctx context.Context, filter Filter, limit int) ([]Event, error) {
	if err := l.flush(ctx); err != nil {
		return nil, err
	}
	after := filter.After
	if filter.Since.Unix() > 0 {
		after = max(after, timeKey(filter.Since.UnixNano()))
	}
	var events []Event
	err := l.each(ctx, after, func(event Event) bool {
		if !filter.Until.IsZero() && event.Time().After(filter.Until) {
			return false
		}
		if filter.matches(event) {
			events = append(events, event)
		}
		return len(events) < limit
	})
	return events, err
}

func (l *Log) each(ctx context.Context, after string, visit func(Event) bool) error {
	return store.Each(ctx, l.store, prefix, prefix+after, func(entry store.Entry) (bool, error) {
		event, err := protocol.Unmarshal[Event](entry.Value)
		event.ID = strings.TrimPrefix(entry.Key, prefix)
		return err == nil && visit(event), err
	})
}

// Prune deletes the events from before a time, and the oldest counted ones past their limit.
func (l *Log) Prune(ctx context.Context, before time.Time) error {
	var doomed, counted []store.Change
	err := l.each(ctx, "", func(event Event) bool {
		if removal := (store.Change{Key: prefix + event.ID}); event.Time().Before(before) {
			doomed = append(doomed, removal)
		} else if event.Counted {
			counted = append(counted, removal)
		}
		return true
	})
	if err != nil {
		return err
	}
	doomed = append(doomed, counted[:max(len(counted)-maxCounted, 0)]...)
	for batch := range slices.Chunk(doomed, store.MaxChanges) {
		if _, err := l.store.Commit(ctx, nil, batch); err != nil {
			return err
		}
	}
	return nil
}
