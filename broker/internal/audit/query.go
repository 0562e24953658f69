package audit

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// Filter picks events. Its zero value picks all.
type Filter struct {
	After        string // an event's ID
	Machine      string // a name or an ID, as the subject or the actor
	Actor        string // a name or an ID
	Since, Until time.Time
}

func (s Subject) is(name string) bool {
	kind, rest, _ := strings.Cut(s.Name, " ")
	return strings.EqualFold(s.Name, name) || s.ID == name || kind != "token" && strings.EqualFold(rest, name)
}

func (f Filter) matches(e Event) bool {
	return (f.Actor == "" || e.Actor.is(f.Actor)) &&
		(f.Machine == "" || e.Machine.is(f.Machine) || e.Actor.ID != "" && !strings.Contains(e.Actor.Name, " ") && e.Actor.is(f.Machine))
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

// Latest is List with the newest first, from before filter.After. The store scans only forward, so it looks at ever
// longer spans of the past until it has enough.
func (l *Log) Latest(ctx context.Context, filter Filter, limit int) ([]Event, error) {
	if err := l.flush(ctx); err != nil {
		return nil, err
	}
	before, from := cmp.Or(filter.After, "~"), time.Now()
	if filter.After != "" {
		from = Event{ID: filter.After}.Time()
	}
	var events []Event
	for span := time.Minute; len(events) < limit && from.Unix() > 0 && from.After(filter.Since); span = min(4*span, 100*365*24*time.Hour) {
		from = from.Add(-span)
		start := timeKey(from.UnixNano())
		var found []Event
		err := l.each(ctx, start, func(event Event) bool {
			at := event.Time()
			if event.ID < before && filter.matches(event) && !at.Before(filter.Since) && (filter.Until.IsZero() || !at.After(filter.Until)) {
				found = append(found[max(len(found)+1+len(events)-limit, 0):], event)
			}
			return event.ID < before
		})
		if err != nil {
			return nil, err
		}
		slices.Reverse(found)
		events, before = append(events, found...), start
	}
	return events, nil
}

func (l *Log) each(ctx context.Context, after string, visit func(Event) bool) error {
	return store.Each(ctx, l.store, prefix, prefix+after, func(entry store.Entry) (bool, error) {
		event, err := protocol.Unmarshal[Event](entry.Value)
		event.ID = strings.TrimPrefix(entry.Key, prefix)
		return err == nil && visit(event), err
	})
}
