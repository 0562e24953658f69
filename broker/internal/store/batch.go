package store

import (
	"context"
	"fmt"
	"math"
)

// The most conditions, changes and bytes in one transaction. They stay within etcd's defaults, on every kind of store.
const (
	MaxChanges = 128
	MaxSize    = 1400 << 10
)

const everything = math.MaxInt

// Size returns the bytes of the changes' keys and values.
func Size(changes ...Change) (size int) {
	for _, change := range changes {
		size += len(change.Key) + len(change.Value)
	}
	return size
}

func checkLimits(conditions []Condition, changes []Change) error {
	if len(conditions) > MaxChanges || len(changes) > MaxChanges || Size(changes...) > MaxSize {
		return fmt.Errorf("a transaction has at most %d changes, and %d bytes", MaxChanges, MaxSize)
	}
	return nil
}

// Batch makes any number of changes that need not be atomic, in as few transactions as fit.
type Batch struct {
	Store   Store
	changes []Change
	size    int
}

// Add may first commit those before.
func (b *Batch) Add(ctx context.Context, change Change) (err error) {
	if len(b.changes) == MaxChanges || b.size+Size(change) > MaxSize {
		err = b.Flush(ctx)
	}
	b.changes, b.size = append(b.changes, change), b.size+Size(change)
	return err
}

// Flush commits the rest.
func (b *Batch) Flush(ctx context.Context) (err error) {
	if len(b.changes) > 0 {
		_, err = b.Store.Commit(ctx, nil, b.changes)
	}
	b.changes, b.size = nil, 0
	return err
}
