package presence

import (
	"context"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
)

// The keys. Every change also writes the pulse, and is conditional on it, so two brokers never tell of the same thing.
const (
	prefix        = "presence/"
	pulseKey      = prefix + "pulse"
	machinePrefix = prefix + "machine/"
)

// pulse says that every machine whose record is Online was so at this time. So one write stands for a whole fleet's heartbeats.
type pulse struct {
	At time.Time `cbor:"1,keyasint,omitzero"`
	// Stopped says that the broker stopped then, and told its machines.
	Stopped bool `cbor:"2,keyasint,omitempty"`
}

// record is what outlives a broker of a machine's presence. Its times are in milliseconds of Unix time, so that two compare.
type record struct {
	Online  bool   `cbor:"1,keyasint,omitempty"`
	Seen    int64  `cbor:"2,keyasint,omitempty"` // when it came if it is Online, and else when it left
	Version string `cbor:"3,keyasint,omitempty"`
	// Missed is when it was announced as offline, until it is announced as back.
	Missed int64 `cbor:"4,keyasint,omitempty"`
	// Expiring is the end of the certificate that it was last announced as expiring with.
	Expiring int64 `cbor:"5,keyasint,omitempty"`
}

func (r record) lastSeen(p pulse) time.Time {
	switch {
	case r.Online:
		return latest(time.UnixMilli(r.Seen), p.At)
	case r.Seen == 0:
		return time.Time{}
	}
	return time.UnixMilli(r.Seen)
}

func latest(first time.Time, others ...time.Time) time.Time {
	for _, other := range others {
		if other.After(first) {
			first = other
		}
	}
	return first
}

// follow keeps the records current, also those that another broker writes.
func (t *Tracker) follow(ctx context.Context) error {
	return t.Store.Watch(ctx, prefix, func(update store.Update) (err error) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if update.Snapshot {
			t.records, t.pulse, t.revision = make(map[string]record), pulse{}, 0
		}
		for _, entry := range update.Entries {
			switch id, isMachine := strings.CutPrefix(entry.Key, machinePrefix); {
			case entry.Key == pulseKey:
				t.pulse, err = store.Decode[pulse](entry)
				t.revision = entry.Revision
			case isMachine && entry.Value == nil:
				delete(t.records, id)
			case isMachine:
				t.records[id], err = store.Decode[record](entry)
			}
			if err != nil {
				return err
			}
		}
		t.changed = true
		select {
		case <-t.loaded:
		default:
			t.start(time.Now())
			close(t.loaded)
		}
		return nil
	})
}
