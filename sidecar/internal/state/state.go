// Package state is the sidecar's one file. Each record is written whole and durably, so a key and its certificate,
// which share a record, never part.
package state

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

// format is the version of the keys and values that a sidecar stores.
const format = 1

// The bucket's sequence counts its records, since a checksum cannot show that a whole one is missing.
var (
	bucket    = []byte("sidecar")
	formatKey = []byte("format")
)

// File is safe for concurrent use.
type File struct {
	db      *bolt.DB
	flushes atomic.Int64

	mu    sync.Mutex
	queue []*update // the first is the one that writes
}

// Open opens or makes the file, and checks every record in it.
func Open(path string) (*File, error) {
	db, err := host.OpenDatabase(path)
	if err != nil {
		return nil, err
	}
	fresh := false
	err = db.View(func(tx *bolt.Tx) error {
		first, _ := tx.Cursor().First()
		fresh = first == nil
		if fresh {
			return nil
		}
		return check(path, tx.Bucket(bucket))
	})
	if err == nil && fresh {
		err = db.Update(func(tx *bolt.Tx) error {
			records, err := tx.CreateBucket(bucket)
			if err != nil {
				return err
			}
			return put(records, formatKey, []byte(strconv.Itoa(format)))
		})
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &File{db: db}, nil
}

func check(path string, records *bolt.Bucket) error {
	if records == nil {
		return host.Damaged(path, errors.New("it is not a sidecar's"))
	}
	version, _ := host.Unprotect(formatKey, records.Get(formatKey)) // without one, the next line says so
	if err := host.CheckFormat(path, version, format); err != nil {
		return err
	}
	var count uint64
	err := records.ForEach(func(key, stored []byte) error {
		count++
		_, err := host.Unprotect(key, stored)
		return err
	})
	if err == nil && count != records.Sequence() {
		err = fmt.Errorf("it has %d of its %d records", count, records.Sequence())
	}
	if err != nil {
		return host.Damaged(path, err)
	}
	return nil
}

// Close releases the file.
func (f *File) Close() error { return f.db.Close() }

// Get returns a record, or the zero value if there is none.
func Get[T any](f *File, key string) (record T, err error) {
	err = f.View(func(tx *Tx) error { record = Read[T](tx, key); return nil })
	return record, err
}

// List returns the records whose keys start with prefix, in the order of their keys.
func List[T any](f *File, prefix string) (records []T, err error) {
	err = f.View(func(tx *Tx) error {
		tx.Each(prefix, func(rest string) { records = append(records, Read[T](tx, prefix+rest)) })
		return nil
	})
	return records, err
}

func decode[T any](f *File, key, stored []byte) (record T, err error) {
	value, err := host.Unprotect(key, stored)
	if err == nil {
		record, err = protocol.Unmarshal[T](value)
	}
	if err != nil {
		return record, host.Damaged(f.db.Path(), errors.New(err.Error()))
	}
	return record, nil
}

// Put writes a record.
func Put[T any](f *File, key string, record T) error {
	if _, err := protocol.Unmarshal[T](protocol.Marshal(record)); err != nil {
		return err // such as text that is not UTF-8, which would read as damage at the next start
	}
	return f.Update(func(tx *Tx) error { Write(tx, key, record); return nil })
}

func put(records *bolt.Bucket, key, value []byte) error {
	if records.Get(key) == nil {
		if _, err := records.NextSequence(); err != nil {
			return err
		}
	}
	return records.Put(key, host.Protect(key, value))
}

// Delete removes a record.
func (f *File) Delete(key string) error {
	return f.Update(func(tx *Tx) error { tx.Delete(key); return nil })
}

// Check returns once a write could begin.
func (f *File) Check() error {
	tx, err := f.db.Begin(true)
	if err != nil {
		return err
	}
	return tx.Rollback()
}
