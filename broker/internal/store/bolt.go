package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"strings"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

var (
	// recordsBucket's sequence is the store's revision. A value in it is its revision in 8 bytes, the value, and a checksum.
	recordsBucket = []byte("records")
	// countBucket's sequence counts the records, since a checksum cannot show that a whole one is missing.
	countBucket = []byte("count")
)

const (
	revisionSize = 8
	boltPage     = 256 // the most entries of a page
)

// Bolt is the Store of a single broker.
type Bolt struct {
	db      *bolt.DB
	room    *diskRoom
	failure atomic.Pointer[protocol.Error] // of the last write
	alive   context.Context                // until a write leaves the file in doubt
	end     context.CancelCauseFunc

	mu        sync.Mutex // held over a commit and its delivery, so that watchers see commits in order
	watchers  map[*watcher]struct{}
	snapshots map[*snapshot]struct{}
}

type watcher struct {
	prefix  string
	updates chan Update
	done    chan struct{}
}

// OpenBolt opens or makes the file, and checks every record in it.
func OpenBolt(path string) (*Bolt, error) {
	db, err := host.OpenDatabase(path)
	if err != nil {
		return nil, err
	}
	b := &Bolt{db: db, watchers: make(map[*watcher]struct{}), snapshots: make(map[*snapshot]struct{})}
	if err := db.View(check); err != nil {
		return nil, errors.Join(host.Damaged(path, err), db.Close())
	}
	if b.room, err = openDiskRoom(db); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	b.alive, b.end = context.WithCancelCause(context.Background())
	return b, nil
}

func check(tx *bolt.Tx) error {
	if first, _ := tx.Cursor().First(); first == nil {
		return nil
	}
	records, count := tx.Bucket(recordsBucket), tx.Bucket(countBucket)
	if records == nil || count == nil {
		return errors.New("it is not a broker's")
	}
	var found uint64
	err := records.ForEach(func(key, stored []byte) error {
		found++
		_, err := host.Unprotect(key, stored)
		return err
	})
	if err == nil && found != count.Sequence() {
		err = fmt.Errorf("it has %d of its %d records", found, count.Sequence())
	}
	return err
}

// Close implements Store.
func (b *Bolt) Close() error { return errors.Join(b.db.Close(), b.room.close()) }

func (b *Bolt) decode(key, stored []byte) (Entry, error) {
	if stored == nil {
		return Entry{Key: string(key)}, nil
	}
	record, err := host.Unprotect(key, stored)
	if err != nil || len(record) < revisionSize {
		return Entry{}, host.Damaged(b.db.Path(), err)
	}
	revision := int64(binary.BigEndian.Uint64(record))
	return Entry{Key: string(key), Value: bytes.Clone(record[revisionSize:]), Revision: revision}, nil
}

// Get implements Store.
func (b *Bolt) Get(_ context.Context, key string) (Entry, error) {
	entry := Entry{Key: key}
	err := b.db.View(func(tx *bolt.Tx) (err error) {
		if records := tx.Bucket(recordsBucket); records != nil {
			entry, err = b.decode([]byte(key), records.Get([]byte(key)))
		}
		return err
	})
	return entry, err
}

// Scan implements Store.
func (b *Bolt) Scan(_ context.Context, prefix, after string, limit int) ([]Entry, error) {
	update, _, err := b.scan(prefix, after, limit, everything)
	return update.Entries, err
}

// Pages implements Store.
func (b *Bolt) Pages(_ context.Context, prefix, after string) iter.Seq2[[]Entry, error] {
	return func(yield func([]Entry, error) bool) {
		for last := after; ; {
			page, more, err := b.scan(prefix, last, boltPage, pageBytes)
			if err != nil {
				yield(nil, err)
				return
			}
			if len(page.Entries) == 0 {
				return
			}
			if last = page.Entries[len(page.Entries)-1].Key; !yield(page.Entries, nil) || !more {
				return
			}
		}
	}
}

// scan stops at a number of entries, or once it has passed a size.
func (b *Bolt) scan(prefix, after string, limit, size int) (update Update, more bool, err error) {
	update.Snapshot = true
	err = b.db.View(func(tx *bolt.Tx) error {
		records := tx.Bucket(recordsBucket)
		if records == nil {
			return nil
		}
		update.Revision = int64(records.Sequence())
		cursor := records.Cursor()
		key, stored := cursor.Seek([]byte(max(prefix, after+"\x00")))
		for ; key != nil && bytes.HasPrefix(key, []byte(prefix)); key, stored = cursor.Next() {
			if more = len(update.Entries) >= limit || size <= 0; more {
				break
			}
			entry, err := b.decode(key, stored)
			if err != nil {
				return err
			}
			update.Entries, size = append(update.Entries, entry), size-entry.size()
		}
		return nil
	})
	return update, more, err
}

// Commit implements Store.
func (b *Bolt) Commit(ctx context.Context, conditions []Condition, changes []Change) (revision int64, err error) {
	if err := checkLimits(conditions, changes); err != nil {
		return 0, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	err = b.update(func(tx *bolt.Tx) error {
		records, err := tx.CreateBucketIfNotExists(recordsBucket)
		if err != nil {
			return err
		}
		for _, condition := range conditions {
			entry, err := b.decode([]byte(condition.Key), records.Get([]byte(condition.Key)))
			if err != nil {
				return err
			}
			if entry.Revision != condition.Revision {
				return ErrConflict
			}
		}
		if err := b.room.admit(priorityOf(ctx, changes), changes); err != nil {
			return err
		}
		if err := b.preserve(records, changes); err != nil {
			return err
		}
		revision, err = write(records, changes)
		return err
	})
	if err != nil {
		return 0, err
	}
	for w := range b.watchers {
		w.deliver(revision, changes)
	}
	return revision, nil
}

func write(records *bolt.Bucket, changes []Change) (int64, error) {
	counter, err := records.Tx().CreateBucketIfNotExists(countBucket)
	if err != nil {
		return 0, err
	}
	count := counter.Sequence()
	revision, err := records.NextSequence()
	for _, change := range changes {
		key := []byte(change.Key)
		if records.Get(key) != nil {
			count--
		}
		switch {
		case err != nil:
		case change.Value == nil:
			err = records.Delete(key)
		default:
			count++
			err = records.Put(key, host.Protect(key, append(binary.BigEndian.AppendUint64(nil, revision), change.Value...)))
		}
	}
	return int64(revision), errors.Join(err, counter.SetSequence(count))
}

func (w *watcher) deliver(revision int64, changes []Change) {
	update := Update{Revision: revision}
	for _, change := range changes {
		if strings.HasPrefix(change.Key, w.prefix) {
			update.Entries = append(update.Entries, Entry{Key: change.Key, Value: change.Value, Revision: revision})
		}
	}
	if len(update.Entries) > 0 {
		select {
		case w.updates <- update:
		case <-w.done:
		}
	}
}

// Watch implements Store.
func (b *Bolt) Watch(ctx context.Context, prefix string, apply func(Update) error) error {
	w := &watcher{prefix: prefix, updates: make(chan Update, 16), done: make(chan struct{})}
	b.mu.Lock()
	update, _, err := b.scan(prefix, "", everything, everything)
	b.watchers[w] = struct{}{}
	b.mu.Unlock()
	defer func() {
		close(w.done)
		b.mu.Lock()
		delete(b.watchers, w)
		b.mu.Unlock()
	}()
	for err == nil {
		if err = apply(update); err != nil {
			break
		}
		select {
		case update = <-w.updates:
		case <-b.alive.Done():
			return context.Cause(b.alive)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}
