package store

import (
	"context"
	"fmt"

	"github.com/fxamacker/cbor/v2"

	"github.com/qmesh/qmesh/protocol"
)

// recordEncoder keeps fractions of a second, which the wire's encoding drops.
var recordEncoder, _ = cbor.EncOptions{Time: cbor.TimeRFC3339Nano}.EncMode()

// Put returns the change that writes a record.
func Put[T any](key string, record T) Change {
	value, err := recordEncoder.Marshal(record)
	if err != nil {
		panic(err) // records hold nothing that CBOR cannot
	}
	return Change{Key: key, Value: value}
}

// Decode returns an entry's record, or the zero value if there is none.
func Decode[T any](entry Entry) (record T, err error) {
	if entry.Value == nil {
		return record, nil
	}
	if record, err = protocol.Unmarshal[T](entry.Value); err != nil {
		return record, fmt.Errorf("the record %s is damaged; restore the store from a backup: %s", entry.Key, err.Error())
	}
	return record, nil
}

// Load returns a record and its revision, which is 0 if there is none.
func Load[T any](ctx context.Context, s Store, key string) (record T, revision int64, err error) {
	entry, err := s.Get(ctx, key)
	if err != nil {
		return record, 0, err
	}
	record, err = Decode[T](entry)
	return record, entry.Revision, err
}

// Visit is Each for records of one type. It passes each key without the prefix.
func Visit[T any](ctx context.Context, s Store, prefix, after string, visit func(name string, record T) (more bool, err error)) error {
	return Each(ctx, s, prefix, prefix+after, func(entry Entry) (bool, error) {
		record, err := Decode[T](entry)
		if err != nil {
			return false, err
		}
		return visit(entry.Key[len(prefix):], record)
	})
}
