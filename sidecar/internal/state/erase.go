package state

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/protocol/host"
)

const (
	// A file is copied once so many bytes of it are free, and one part in wasteShare. The second keeps the copying in
	// proportion to what was deleted.
	leastWaste = 256 << 10
	wasteShare = 5
	// copyStep bounds a transaction of the copy, and so its memory.
	copyStep = 4 << 20
	wipeStep = 256 << 10
)

// span is a stretch of the file, in bytes.
type span struct{ from, to int64 }

// erase leaves nothing in the file but the records that stand. bbolt writes every page whole and afresh, so all else is
// in the free ones. No step touches a page of the last commit, and so a crash at any point loses nothing.
func (f *File) erase() error {
	f.erasing.Store(true)
	defer f.erasing.Store(false)
	path, err := filepath.EvalSymlinks(f.path)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	free, wasteful, err := f.freeSpans()
	if err = errors.Join(err, removeDrafts(path), removeDrafts(f.path)); err != nil {
		return err
	}
	copied := false
	if wasteful {
		if copied, err = f.compact(path); isFull(err) && punch(file, free) == nil {
			copied, err = f.compact(path)
		}
	}
	if !copied { // then the file only stays larger than it need be
		err = f.wipe(file, free)
	}
	f.remnants = err != nil
	_ = f.fillReserve() // before appends take the room; Run says if there is none
	return err
}

// freeSpans returns the free pages, and last all that lies behind the pages, where a commit that failed may have
// written. It waits for the readers that could still see any of them.
func (f *File) freeSpans() (free []span, wasteful bool, err error) {
	f.reading.Lock()
	tx, err := f.db.Begin(false)
	f.reading.Unlock()
	if err != nil {
		return nil, false, err
	}
	defer func() { err = errors.Join(err, tx.Rollback()) }()
	size, waste := int64(f.db.Info().PageSize), int64(0)
	for at := int64(0); at < tx.Size(); at += size {
		page, err := tx.Page(int(at / size))
		if err != nil {
			return nil, false, err
		}
		switch last := len(free) - 1; {
		case page.Type != "free":
			at += int64(page.OverflowCount) * size
			continue
		case last >= 0 && free[last].to == at:
			free[last].to += size
		default:
			free = append(free, span{at, at + size})
		}
		waste += size
	}
	info, err := os.Stat(f.path)
	if err != nil {
		return nil, false, err
	}
	return append(free, span{tx.Size(), info.Size()}), waste >= max(leastWaste, tx.Size()/wasteShare), nil
}

// wipe writes zeros only where there are none, so it needs no room and spares a flash disk.
func (f *File) wipe(file *os.File, free []span) error {
	size := f.db.Info().PageSize
	buffer, zeros, wiped := make([]byte, wipeStep), make([]byte, size), false
	for _, s := range free {
		for at := s.from; at < s.to; at += wipeStep {
			n, err := file.ReadAt(buffer[:min(wipeStep, s.to-at)], at)
			if err != nil && !errors.Is(err, io.EOF) {
				return err
			}
			for i := 0; i < n; i += size {
				if page := buffer[i:min(i+size, n)]; !bytes.Equal(page, zeros[:len(page)]) {
					if _, err := file.WriteAt(zeros[:len(page)], at+int64(i)); err != nil {
						return err
					}
					wiped = true
				}
			}
		}
	}
	if !wiped {
		return nil
	}
	// This syncs the zeros. And bbolt falls back on the commit before the last, which must not be one whose pages are gone.
	return f.flush()
}

// punch gives the free pages back to a disk that has no room for a copy.
func punch(file *os.File, free []span) error {
	for _, s := range free {
		if s.to > s.from {
			if err := unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, s.from, s.to-s.from); err != nil {
				return err
			}
		}
	}
	return nil
}

// compact puts a copy of the records in the file's place. The copy is locked before it has that name.
func (f *File) compact(path string) (replaced bool, err error) {
	draft, err := host.Draft(path)
	if err != nil {
		return false, err
	}
	defer os.Remove(draft)
	next, err := bolt.Open(draft, 0o600, &bolt.Options{NoSync: true, FreelistType: bolt.FreelistMapType})
	if err != nil {
		return false, err
	}
	if err = bolt.Compact(next, f.db, copyStep); err == nil {
		next.NoSync = false
		err = next.Update(func(*bolt.Tx) error { return nil }) // syncs, and leaves the commit before the last whole too
	}
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		return false, errors.Join(err, next.Close())
	}
	f.reading.Lock()
	defer f.reading.Unlock()
	old := f.db
	f.db = next
	return true, errors.Join(host.SyncFolder(path), old.Close())
}

// removeDrafts removes the copies that a kill has left.
func removeDrafts(path string) error {
	entries, err := os.ReadDir(filepath.Dir(path))
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), filepath.Base(path)+".draft") {
			err = errors.Join(err, os.Remove(filepath.Join(filepath.Dir(path), entry.Name())))
		}
	}
	return err
}
