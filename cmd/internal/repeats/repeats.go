// Package repeats counts the warnings and errors that a log would otherwise repeat, so that a fault which recurs at
// every attempt neither fills a disk nor buries the other lines.
package repeats

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"strings"
	"sync"
	"time"
	"unicode"
)

const (
	// In one period, so many lines are written that are the very same, and so many that differ only in their
	// attributes and numbers, such as in a port.
	sameLines    = 3
	similarLines = 20
	// A period doubles for as long as the lines keep coming.
	firstPeriod = 5 * time.Second
	lastPeriod  = 5 * time.Minute
	// maxTallies bounds a book. The lines that find it full share one tally.
	maxTallies = 1024
	maxKey     = 1 << 10
)

// Handler is a slog.Handler. At the end of a period it writes the last line that it has held back, with their number
// as the attribute "repeated".
type Handler struct {
	next  slog.Handler
	scope string // what With has added
	// The books are shared with the handlers that derive from this one.
	same, similar *book
}

// book counts lines by a key.
type book struct {
	room, sharedRoom int

	mu      sync.Mutex
	tallies map[string]*tally
}

type tally struct {
	room, held int
	last       slog.Record
	to         slog.Handler
	period     time.Duration
	timer      *time.Timer
}

// Count wraps a handler.
func Count(next slog.Handler) *Handler {
	return &Handler{
		next:    next,
		same:    &book{room: sameLines, sharedRoom: math.MaxInt, tallies: make(map[string]*tally)}, // the other book limits those
		similar: &book{room: similarLines, sharedRoom: similarLines, tallies: make(map[string]*tally)},
	}
}

// Enabled implements slog.Handler.
func (h *Handler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.next.Enabled(ctx, level)
}

// WithAttrs implements slog.Handler.
func (h *Handler) WithAttrs(attributes []slog.Attr) slog.Handler {
	return &Handler{h.next.WithAttrs(attributes), fmt.Sprint(h.scope, attributes), h.same, h.similar}
}

// WithGroup implements slog.Handler.
func (h *Handler) WithGroup(name string) slog.Handler {
	return &Handler{h.next.WithGroup(name), h.scope + name + ".", h.same, h.similar}
}

// Handle implements slog.Handler. Lines below a warning report events, each of which counts, and so all pass.
func (h *Handler) Handle(ctx context.Context, record slog.Record) error {
	if record.Level >= slog.LevelWarn {
		same := fmt.Append(nil, record.Level, record.Message, h.scope)
		for attribute := range record.Attrs {
			same = fmt.Append(same, " ", attribute)
		}
		similar := fmt.Sprint(record.Level, strings.Join(strings.FieldsFunc(record.Message, unicode.IsDigit), ""))
		if !h.same.admit(string(same), record, h.next) || !h.similar.admit(similar, record, h.next) {
			return nil
		}
	}
	return h.next.Handle(ctx, record)
}

// Flush ends every period now, as a program must before it exits.
func (h *Handler) Flush() {
	h.same.flush()
	h.similar.flush()
}

func (b *book) flush() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, t := range b.tallies {
		t.timer.Stop()
		t.report()
	}
	clear(b.tallies)
}

// admit reports whether a line may be written, and else counts it.
func (b *book) admit(key string, record slog.Record, to slog.Handler) bool {
	key = strings.Clone(key[:min(len(key), maxKey)])
	b.mu.Lock()
	defer b.mu.Unlock()
	room := b.room
	if b.tallies[key] == nil && len(b.tallies) >= maxTallies {
		key, room = "", b.sharedRoom
	}
	t := b.tallies[key]
	if t == nil {
		t = &tally{room: room, period: firstPeriod}
		t.timer = time.AfterFunc(t.period, func() { b.endPeriod(key, t) })
		b.tallies[key] = t
	}
	if t.room > 0 {
		t.room--
		return true
	}
	t.held, t.last, t.to = t.held+1, record.Clone(), to
	return false
}

func (b *book) endPeriod(key string, t *tally) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.tallies[key] != t: // it was flushed
	case t.held == 0:
		delete(b.tallies, key)
	default:
		t.report()
		t.period = min(2*t.period, lastPeriod)
		t.timer.Reset(t.period)
	}
}

func (t *tally) report() {
	if t.held > 0 {
		t.last.AddAttrs(slog.Int("repeated", t.held))
		_ = t.to.Handle(context.Background(), t.last) // there is nowhere to report that the log fails
		t.held = 0
	}
}
