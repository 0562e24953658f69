package store

import (
	"context"

	bolt "go.etcd.io/bbolt"

	"github.com/qmesh/qmesh/protocol"
)

// update is bbolt's, under the lock, and tells its two kinds of failure apart. Most leave the file as it was. But a
// transaction shows to readers before its last flush, and if that fails, nobody can say what the disk has: the kernel
// reports a lost write once, and keeps the page. Nothing may build on that, so the store ends.
func (b *Bolt) update(change func(*bolt.Tx) error) error {
	if b.alive.Err() != nil {
		return protocol.Errorf(protocol.BrokerUnreachable, "the broker is stopping, since its disk failed")
	}
	id, flushing := 0, false
	err := b.db.Update(func(tx *bolt.Tx) error {
		err := change(tx)
		id, flushing = tx.ID(), err == nil
		return err
	})
	if !flushing {
		return err
	}
	if err == nil {
		b.failure.Store(nil)
		_ = b.room.measure(b.db) // it fails only once the store is closed
		return nil
	}
	failure := protocol.Errorf(protocol.BrokerUnreachable, "the broker cannot write to %s: %v", b.db.Path(), err).
		WithHint("calls go on, and no change is made; on the broker, check the disk and the kernel's log")
	b.failure.Store(failure)
	if b.newest() == id-1 {
		return failure
	}
	doubt := protocol.Errorf(protocol.OutcomeUnknown, "the broker stops, since a change to %s may not have reached the disk: %v", b.db.Path(), err).
		WithHint("check the broker's disk, and once it runs again, repeat the change")
	b.end(doubt)
	return doubt
}

// newest returns the ID of the last transaction that readers see, or 0 if they see none.
func (b *Bolt) newest() (id int) {
	_ = b.db.View(func(tx *bolt.Tx) error { id = tx.ID(); return nil })
	return id
}

// Inspect implements Store. After a failed write it tries an empty one, since no other may come.
func (b *Bolt) Inspect(context.Context) {
	if b.failure.Load() != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		_ = b.update(func(*bolt.Tx) error { return nil }) // Report has the result
	}
}

// Report implements Store.
func (b *Bolt) Report() Health {
	if failure := b.failure.Load(); failure != nil {
		return Health{Failing, failure}
	}
	return b.room.health()
}
