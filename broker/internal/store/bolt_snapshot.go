package store

import (
	"context"
	"slices"
	"strings"

	bolt "go.etcd.io/bbolt"

	"github.com/qmesh/qmesh/protocol"
)

// maxReplaced bounds the memory of a snapshot.
const maxReplaced = 64 << 20

// snapshot is read in short transactions, since a long one would keep the file from growing, and its pages from being
// used again. Commits hand it the records that they replace before it has come to them.
type snapshot struct {
	revision int64
	after    string
	replaced []Entry
	size     int
}

// Snapshot implements Store.
func (b *Bolt) Snapshot(ctx context.Context, visit func(Entry) error) error {
	b.mu.Lock()
	now, _, err := b.scan("", "", 0, 0)
	s := &snapshot{revision: now.Revision}
	b.snapshots[s] = struct{}{}
	b.mu.Unlock()
	defer func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.snapshots, s)
	}()
	for more := true; more && err == nil; {
		var entries []Entry
		entries, more, err = b.nextOf(s)
		for _, entry := range entries {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := visit(entry); err != nil {
				return err
			}
		}
	}
	return err
}

func (b *Bolt) nextOf(s *snapshot) (entries []Entry, more bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.size > maxReplaced {
		return nil, false, protocol.Errorf(protocol.Busy, "over %v of records changed while the backup was read", protocol.Size(maxReplaced)).
			WithHint("take it again, over a faster link")
	}
	page, more, err := b.scan("", s.after, boltPage, pageBytes)
	if err != nil {
		return nil, false, err
	}
	if more {
		s.after = page.Entries[len(page.Entries)-1].Key
	}
	entries = slices.DeleteFunc(page.Entries, func(entry Entry) bool { return entry.Revision > s.revision })
	s.replaced = slices.DeleteFunc(s.replaced, func(entry Entry) bool {
		due := !more || entry.Key <= s.after
		if due {
			entries, s.size = append(entries, entry), s.size-entry.size()
		}
		return due
	})
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Key, b.Key) })
	// A commit that failed, or that names a key twice, has handed over a record twice.
	return slices.CompactFunc(entries, func(a, b Entry) bool { return a.Key == b.Key }), more, nil
}

// preserve runs under the lock, before the changes are written. A record that is damaged fails the commit.
func (b *Bolt) preserve(records *bolt.Bucket, changes []Change) error {
	for s := range b.snapshots {
		for _, change := range changes {
			if change.Key <= s.after || s.size > maxReplaced {
				continue
			}
			old, err := b.decode([]byte(change.Key), records.Get([]byte(change.Key)))
			if err != nil {
				return err
			}
			if old.Revision != 0 && old.Revision <= s.revision {
				s.replaced, s.size = append(s.replaced, old), s.size+old.size()
			}
		}
	}
	return nil
}
