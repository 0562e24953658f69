package store

import (
	"context"
	"strconv"

	"github.com/qmesh/qmesh/protocol/host"
)

// The versions of the keys and values that a broker stores. A store has the lowest that describes it, so that an older
// broker can serve it for as long as that is safe.
const (
	PlainFormat = 1
	// ScopedFormat has roles that depend on labels.
	ScopedFormat = 2
	// Format is the newest.
	Format = ScopedFormat
)

const formatKey = "format"

// Stamp returns the write that gives a store a format.
func Stamp(format int) Change { return Change{Key: formatKey, Value: []byte(strconv.Itoa(format))} }

// CheckFormat stamps a new store, and refuses one from a later release. The name goes into the error.
func CheckFormat(ctx context.Context, s Store, name string) error {
	version, _, err := Ensure(ctx, s, formatKey, func() ([]byte, error) { return Stamp(PlainFormat).Value, nil })
	if err != nil {
		return err
	}
	return host.CheckFormat(name, version, Format)
}

// Replace gives a store the records of another in place of its own. Its format is unreadable until they are all there,
// so no broker starts on half of them.
func Replace(ctx context.Context, to, from Store) error {
	if _, err := to.Commit(ctx, nil, []Change{{Key: formatKey, Value: []byte("restoring")}}); err != nil {
		return err
	}
	batch := Batch{Store: to}
	err := Each(ctx, to, "", "", func(entry Entry) (bool, error) {
		if entry.Key == formatKey {
			return true, nil
		}
		return true, batch.Add(ctx, Change{Key: entry.Key})
	})
	if err != nil {
		return err
	}
	format := Change{Key: formatKey}
	err = from.Snapshot(ctx, func(entry Entry) error {
		if entry.Key == formatKey {
			format.Value = entry.Value
			return nil
		}
		return batch.Add(ctx, Change{Key: entry.Key, Value: entry.Value})
	})
	if err == nil {
		err = batch.Add(ctx, format)
	}
	if err != nil {
		return err
	}
	return batch.Flush(ctx)
}
