package store

import (
	"context"

	bolt "go.etcd.io/bbolt"
)

// Snapshot implements Store.
func (b *Bolt) Snapshot(ctx context.Context, visit func(Entry) error) error {
	return b.db.View(func(tx *bolt.Tx) error {
		records := tx.Bucket(recordsBucket)
		if records == nil {
			return nil
		}
		return records.ForEach(func(key, stored []byte) error {
			entry, err := b.decode(key, stored)
			if err != nil {
				return err
			}
			if err := ctx.Err(); err != nil {
				return err
			}
			return visit(entry)
		})
	})
}
