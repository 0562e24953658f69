// Package store is the ordered key-value interface behind which a broker keeps its records, with bbolt for one
// broker and etcd for several, so that both run the same code.
package store

import (
	"context"
	"errors"
	"iter"
)

// ErrConflict means that a condition of a transaction did not hold, and nothing changed.
var ErrConflict = errors.New("a record changed meanwhile")

// Entry is a record. Its revision is that of the transaction that last wrote it, and 0 for a key that does not exist.
type Entry struct {
	Key      string
	Value    []byte
	Revision int64
}

func (e Entry) size() int { return len(e.Key) + len(e.Value) }

// Change writes a key, or deletes it if Value is nil.
type Change struct {
	Key   string
	Value []byte
}

// Condition holds while a key has this revision.
type Condition struct {
	Key      string
	Revision int64
}

// Update is what a watcher is told: all entries under its prefix if Snapshot is set, and else what one transaction
// changed there. A deleted entry has a nil Value.
type Update struct {
	Snapshot bool
	Rewound  bool // the snapshot is of a store that has lost changes which the watcher was told
	Revision int64
	Entries  []Entry
}

// Store is safe for concurrent use.
type Store interface {
	Get(ctx context.Context, key string) (Entry, error)
	// Scan returns up to limit entries under prefix whose keys sort after the given one, in order.
	Scan(ctx context.Context, prefix, after string, limit int) ([]Entry, error)
	// Pages yields all of those, a few at a time. Each page is as of its own moment, and none is empty.
	Pages(ctx context.Context, prefix, after string) iter.Seq2[[]Entry, error]
	// Commit applies all changes durably if all conditions hold, and returns the new revision. As room runs out it refuses
	// first what is Bulk, and then all that is not Vital.
	Commit(ctx context.Context, conditions []Condition, changes []Change) (int64, error)
	// Watch calls apply with a snapshot and then with every later update, in order, until ctx ends, apply fails, or
	// the store cannot say what it holds. Another snapshot may come at any time. Apply must not wait for a Commit.
	Watch(ctx context.Context, prefix string, apply func(Update) error) error
	// Snapshot visits every entry as of one moment. No writer waits for it, however slow visit is.
	Snapshot(ctx context.Context, visit func(Entry) error) error
	// Inspect brings Report up to date, and may wait for the disk or the network. It is to be called every second or so.
	Inspect(ctx context.Context)
	Report() Health
	Close() error
}

// A page ends at about so many bytes.
const pageBytes = 2 << 20

// Each visits the entries under prefix that sort after the given key, until visit returns false.
func Each(ctx context.Context, s Store, prefix, after string, visit func(Entry) (more bool, err error)) error {
	for entries, err := range s.Pages(ctx, prefix, after) {
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if more, err := visit(entry); !more || err != nil {
				return err
			}
		}
	}
	return nil
}

// Ensure returns the value of key, which it first creates if there is none. Of several callers, one wins.
func Ensure(ctx context.Context, s Store, key string, create func() ([]byte, error)) (value []byte, created bool, err error) {
	for {
		entry, err := s.Get(ctx, key)
		if err != nil || entry.Revision != 0 {
			return entry.Value, false, err
		}
		if value, err = create(); err != nil {
			return nil, false, err
		}
		_, err = s.Commit(ctx, []Condition{{Key: key}}, []Change{{Key: key, Value: value}})
		if !errors.Is(err, ErrConflict) {
			return value, err == nil, err
		}
	}
}
