package audit

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

const (
	// window is how long repeats of an event add to its count.
	window = time.Hour
	// A window holds so many different events, for one actor and in all. The rest are counted without their details.
	maxPerActor  = 50
	maxPerWindow = 2000
	// flushPause spaces the writes, so that a flood of refusals costs the disk one a second.
	flushPause = time.Second

	overflowAction = "further events"
)

// tally holds the counted events of the current window.
type tally struct {
	wake     chan struct{}
	flushing sync.Mutex // keeps an older count from overwriting a newer

	mu       sync.Mutex
	start    time.Time
	events   map[Event]*Event // by the event without its ID and count
	perActor map[Subject]int
	dirty    map[*Event]struct{}
}

// Refuse records a refusal. It does not block, so the request path may call it.
func (l *Log) Refuse(actor Subject, action string, machine Subject, cause error) {
	err := protocol.AsError(cause)
	if l.Refused != nil {
		l.Refused(err.Code)
	}
	l.Count(Event{Actor: actor, Action: action, Machine: machine, Outcome: string(err.Code), Detail: err.Message})
}

// Count records an event that a machine or a stranger can cause at will. Repeats within an hour share one entry.
func (l *Log) Count(event Event) {
	t, key := &l.tally, event.clipped()
	t.mu.Lock()
	if now := time.Now(); t.events == nil || now.Sub(t.start) >= window {
		t.start, t.events, t.perActor = now, make(map[Event]*Event), make(map[Subject]int)
	}
	if t.events[key] == nil && t.perActor[key.Actor] >= maxPerActor {
		key = Event{Actor: key.Actor, Action: overflowAction, Outcome: key.Outcome}
	}
	if t.events[key] == nil && len(t.events) >= maxPerWindow {
		key = Event{Actor: Subject{Name: "others"}, Action: overflowAction, Outcome: key.Outcome}
	}
	counted := t.events[key]
	if counted == nil {
		counted = new(key)
		counted.ID, counted.Counted = l.newID(), true
		t.events[key] = counted
		l.size.Add(int64(store.Size(counted.write())))
		t.perActor[key.Actor]++
	}
	counted.Count++
	first := counted.Count == 1
	t.mark(counted)
	t.mu.Unlock()

	if first {
		l.Announce(key)
	}
}

func (t *tally) mark(event *Event) {
	if t.dirty == nil {
		t.dirty = make(map[*Event]struct{})
	}
	t.dirty[event] = struct{}{}
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// Run writes counted events until ctx ends, and then once more.
func (l *Log) Run(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-l.tally.wake:
		}
		if err := l.flush(ctx); err != nil {
			l.logger.Error("cannot write the audit log", "error", err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(flushPause):
		}
	}
	if err := l.flush(ctx); err != nil {
		l.logger.Error("cannot write the audit log", "error", err)
	}
}

// flush drops what it cannot write, so that a full disk does not fill the memory too. So it outlasts ctx: a reader
// who hangs up must not cost events.
func (l *Log) flush(ctx context.Context) error {
	t := &l.tally
	t.flushing.Lock()
	defer t.flushing.Unlock()
	t.mu.Lock()
	changes := make([]store.Change, 0, len(t.dirty))
	dirty := t.dirty
	for event := range dirty {
		changes = append(changes, event.write())
	}
	t.dirty = nil
	t.mu.Unlock()

	for batch := range slices.Chunk(changes, store.MaxChanges) {
		if _, err := l.store.Commit(context.WithoutCancel(ctx), nil, batch); errors.Is(err, protocol.BrokerUnreachable) {
			t.putBack(dirty)
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

// putBack keeps events for a store that is away, as many as one window may have.
func (t *tally) putBack(events map[*Event]struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for event := range events {
		if len(t.dirty) < maxPerWindow {
			t.mark(event)
		}
	}
}
