package host

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// checkDatabase reads every page that is in use. bbolt panics or faults on a bad one, which here becomes ErrDamaged.
func checkDatabase(path string) (err error) {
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
	var branches []branch
	for id := 0; id < pages; id++ {
		page, err := tx.Page(id)
		if err != nil {
			return err
		}
		if page.Type == "free" {
			continue
		}
		if page.Type == "branch" {
			branches = append(branches, branch{id: uint64(id), children: page.Count})
		}
		id += page.OverflowCount
		if id >= pages {
			return errors.New("a page runs past the end")
		}
	}
	if err := checkTree(tx.DB(), branches); err != nil {
		return err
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

type branch struct {
	id       uint64
	children int
}

// checkTree finds branches that form a loop, which bbolt follows until memory runs out. Its API does not show a
// branch's children, so they are read from the file.
func checkTree(db *bolt.DB, branches []branch) error {
	const headerSize, elementSize, childOffset = 16, 16, 8
	file, err := os.Open(db.Path())
	if err != nil {
		return err
	}
	defer file.Close()
	parents := make(map[uint64]uint64)
	for _, b := range branches {
		elements := make([]byte, max(b.children, 1)*elementSize) // bbolt follows the first even if it counts none
		if _, err := file.ReadAt(elements, int64(b.id)*int64(db.Info().PageSize)+headerSize); err != nil {
			return err
		}
		for element := range slices.Chunk(elements, elementSize) {
			child := binary.NativeEndian.Uint64(element[childOffset:])
			if _, taken := parents[child]; taken {
				return errors.New("a page has two parents")
			}
			for above, ok := b.id, true; ok; above, ok = parents[above] {
				if above == child {
					return errors.New("its pages form a loop")
				}
			}
			parents[child] = b.id
		}
	}
	return nil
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
		checksum(key, value) // for the reading alone
		if value == nil {
			return walk(bucket.Bucket(key), fileSize)
		}
		return nil
	})
}
