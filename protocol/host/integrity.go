package host

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
)

// CheckDatabase reads every page that is in use. bbolt panics or faults on a bad one, which here becomes ErrDamaged.
func CheckDatabase(path string) (err error) {
	info, err := os.Stat(path)
	if err != nil {
		return explain(path, err)
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = Damaged(path, fmt.Errorf("%v", fault))
		}
	}()
	if info.Size() < int64(4*os.Getpagesize()) {
		return Damaged(path, errors.New("it is cut short"))
	}
	db, err := bolt.Open(path, 0o600, &bolt.Options{ReadOnly: true, Timeout: lockPatience, PreLoadFreelist: true})
	if err != nil {
		return explain(path, err)
	}
	defer db.Close()
	return db.View(func(tx *bolt.Tx) error {
		if tx.Size() > info.Size() {
			return Damaged(path, errors.New("it is cut short"))
		}
		if err := checkPages(tx, info.Size()); err != nil {
			return Damaged(path, err)
		}
		return nil
	})
}

func checkPages(tx *bolt.Tx, fileSize int64) error {
	pages := int(tx.Size()) / tx.DB().Info().PageSize
	for id := 0; id < pages; id++ {
		page, err := tx.Page(id)
		if err != nil {
			return err
		}
		if page.Type == "free" {
			continue
		}
		if id += page.OverflowCount; id >= pages {
			return errors.New("a page runs past the end")
		}
	}
	err := tx.ForEach(func(_ []byte, bucket *bolt.Bucket) error { return walk(bucket, fileSize) })
	if err != nil {
		return err
	}
	// This finds a free list that would hand out pages in use. It runs in a goroutine of its own, where a fault would
	// be fatal, so it comes last.
	for fault := range tx.Check(bolt.WithKVStringer(unread{})) {
		err = cmp.Or(err, fault)
	}
	return err
}

// unread keeps bbolt from quoting a key whose length may be wrong.
type unread struct{}

func (unread) KeyToString([]byte) string   { return "" }
func (unread) ValueToString([]byte) string { return "" }

// walk reads every byte of every record, since a wrong length or offset faults only then.
func walk(bucket *bolt.Bucket, fileSize int64) error {
	if bucket == nil {
		return errors.New("a record stands where a bucket belongs")
	}
	return bucket.ForEach(func(key, value []byte) error {
		if int64(len(key)+len(value)) > fileSize {
			return errors.New("a record is larger than the file")
		}
		if found, _ := bucket.Cursor().Seek(key); !bytes.Equal(found, key) {
			return errors.New("a record is out of order")
		}
		if checksum(key, value); value == nil {
			return walk(bucket.Bucket(key), fileSize)
		}
		return nil
	})
}
