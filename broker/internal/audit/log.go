// Package audit records who changed what, and what was refused.
package audit

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

const (
	prefix = "audit/"
	// OK is the outcome of a change that was made.
	OK = "ok"
	// maxText bounds each text of an event, some of which come from strangers.
	maxText = 400
)

// Subject names who acts, or the machine that an event is about. Any other actor's name starts with its kind and a
// space.
type Subject struct {
	Name string `cbor:"1,keyasint,omitempty"`
	ID   string `cbor:"2,keyasint,omitempty"`
}

// Broker is the actor of what the broker does by itself.
var Broker = Subject{Name: "broker"}

// Event is one entry of the log.
type Event struct {
	ID      string  `cbor:"-"`
	Actor   Subject `cbor:"1,keyasint"`
	Action  string  `cbor:"2,keyasint"`
	Machine Subject `cbor:"3,keyasint,omitempty"`
	Outcome string  `cbor:"4,keyasint"`
	Detail  string  `cbor:"5,keyasint,omitempty"`
	Count   int     `cbor:"6,keyasint"`
	// Counted marks an event that stands for its repeats, and that a flood of others may push out.
	Counted bool `cbor:"7,keyasint,omitempty"`
}

// Time returns when the event first happened, which its ID starts with.
func (e Event) Time() time.Time {
	id, err := hex.DecodeString(e.ID)
	if err != nil || len(id) < 8 {
		return time.Time{}
	}
	return time.Unix(0, int64(binary.BigEndian.Uint64(id))).UTC()
}

// Log is the audit log.
type Log struct {
	// Refused, if set before the first use, is told the code of each refusal.
	Refused func(protocol.Code)

	// Quota, likewise, bounds the log's bytes. Past it the oldest events go early.
	Quota int64

	size   atomic.Int64 // as of the last pruning, with what this broker has written since
	store  store.Store
	logger *slog.Logger
	tally  tally

	mu   sync.Mutex
	last int64 // the time of the latest ID, so that IDs rise even if the clock stands or steps back
}

// New returns the log in a store. Run must run for counted events to reach it.
func New(s store.Store, logger *slog.Logger) *Log {
	return &Log{Quota: math.MaxInt64, store: s, logger: logger, tally: tally{wake: make(chan struct{}, 1)}}
}

func timeKey(nanos int64) string {
	return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, uint64(max(nanos, 0))))
}

func (l *Log) newID() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last = max(l.last+1, time.Now().UnixNano())
	var noise [2]byte // keeps the IDs of two brokers apart
	rand.Read(noise[:])
	return timeKey(l.last) + hex.EncodeToString(noise[:])
}

// Change returns the write that records a change. It belongs in that change's transaction, so neither exists alone.
func (l *Log) Change(event Event) store.Change {
	event = event.clipped()
	event.ID, event.Outcome, event.Count = l.newID(), OK, 1
	change := event.write()
	l.size.Add(int64(store.Size(change)))
	return change
}

// Announce puts an event into the daemon's own log.
func (l *Log) Announce(event Event) {
	level, attributes := slog.LevelInfo, []slog.Attr{slog.String("actor", event.Actor.Name)}
	if event.Machine.Name != "" {
		attributes = append(attributes, slog.String("machine", event.Machine.Name))
	}
	if event.Outcome != "" && event.Outcome != OK {
		level, attributes = slog.LevelWarn, append(attributes, slog.String("refused", event.Outcome))
	}
	if event.Detail != "" {
		attributes = append(attributes, slog.String("detail", event.Detail))
	}
	l.logger.LogAttrs(context.Background(), level, event.Action, attributes...)
}

func (e Event) write() store.Change {
	return store.Change{Key: prefix + e.ID, Value: protocol.Marshal(e)}
}

func (e Event) clipped() Event {
	for _, text := range []*string{&e.Actor.Name, &e.Action, &e.Machine.Name, &e.Detail} {
		*text = protocol.Clip(*text, maxText)
	}
	return e
}
