// Package state is the sidecar's one file. Each record is written whole and durably, so a key and its certificate,
// which share a record, never part.
package state

import (
	"bytes"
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

// File is safe for concurrent use. While its disk takes no writes it is still read, and Fault says so.
type File struct {
	path    string
	flushes atomic.Int64
	fault   atomic.Pointer[protocol.Error]
	faulted chan struct{} // wakes Run
	erasing atomic.Bool

	// Exchanging db takes both locks, writing first.
	writing sync.Mutex
	reading sync.RWMutex
	db      *bolt.DB
	// Guarded by writing.
	remnants bool // the free pages may hold what must be erased

	mu    sync.Mutex
	queue []*update // the first is the one that writes
}

// Open opens or makes the file, and checks every record in it. Run looks after it.
func Open(path string) (*File, error) {
	f := &File{path: path, faulted: make(chan struct{}, 1), remnants: true} // a kill may have cut an erasure short
	if err := f.open(); err != nil {
		return nil, err
	}
	return f, nil
}

func (f *File) open() error {
	db, err := host.OpenDatabase(f.path)
	if refusesWrites(err) {
		var unreadable error
		if db, unreadable = openToRead(f.path); unreadable == nil {
			_, err = f.fail(err), nil
		} else if errors.Is(unreadable, host.ErrInUse) {
			err = unreadable
		}
	}
	if err != nil {
		return err
	}
	if err := prepare(db); err != nil {
		return errors.Join(err, db.Close())
	}
	f.db = db
	return nil
}

// prepare checks the records of a file, or gives a new one its first.
func prepare(db *bolt.DB) error {
	fresh := false
	err := db.View(func(tx *bolt.Tx) error {
		first, _ := tx.Cursor().First()
		fresh = first == nil
		if fresh {
			return nil
		}
		return check(db.Path(), tx.Bucket(bucket))
	})
	if err != nil || !fresh {
		return err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		records, err := tx.CreateBucket(bucket)
		if err != nil {
			return err
		}
		return put(records, formatKey, []byte(strconv.Itoa(format)))
	})
	if err != nil {
		return fmt.Errorf("writing %s: %w", db.Path(), err)
	}
	return nil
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
func (f *File) Close() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	return f.db.Close()
}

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
		return record, host.Damaged(f.path, errors.New(err.Error()))
	}
	return record, nil
}

// Put writes a record, and erases the one that it replaces. Saying the same again needs no disk.
func Put[T any](f *File, key string, record T) error {
	value := protocol.Marshal(record)
	if _, err := protocol.Unmarshal[T](value); err != nil {
		return err // such as text that is not UTF-8, which would read as damage at the next start
	}
	return f.Update(func(tx *Tx) error {
		if old := tx.records.Get([]byte(key)); bytes.Equal(old, host.Protect([]byte(key), value)) {
			return nil
		} else if old != nil {
			tx.Erase()
		}
		Write(tx, key, record)
		return nil
	})
}

func put(records *bolt.Bucket, key, value []byte) error {
	if records.Get(key) == nil {
		if _, err := records.NextSequence(); err != nil {
			return err
		}
	}
	return records.Put(key, host.Protect(key, value))
}

// Delete removes a record, and erases it.
func (f *File) Delete(key string) error {
	return f.Update(func(tx *Tx) error {
		if tx.Delete(key) {
			tx.Erase()
		}
		return nil
	})
}

// Check returns once a write could begin. A disk that refuses it is no fault here, since no restart would mend that,
// and neither is an erasure, which may have a large file to copy.
func (f *File) Check() error {
	if f.erasing.Load() {
		return nil
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	return f.View(func(*Tx) error { return nil })
}
