package state

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

const (
	// mendPace is how often a disk is tried while it takes no writes.
	mendPace = time.Second
	// leastRoom is the free space below which a disk counts as full.
	leastRoom = 64 << 10
)

// Fault returns why the file takes no writes, or nil.
func (f *File) Fault() error {
	if fault := f.fault.Load(); fault != nil {
		return fault
	}
	return nil
}

// fail notes a fault of the disk, and returns it as apps are told it.
func (f *File) fail(cause error) error {
	if errors.Is(cause, bolterrors.ErrTxNotWritable) && f.Fault() != nil {
		return f.Fault() // that of the opening says why
	}
	if errno, ok := errors.AsType[unix.Errno](cause); ok && errno != unix.EACCES { // which comes with the file's owner
		cause = errno
	}
	hint := "check the disk and mount it for writing; the sidecar notices by itself"
	if isFull(cause) {
		hint = "make room on that disk, or drop a log with: qmesh log forget NAME; the sidecar notices by itself"
	}
	fault := protocol.Errorf(protocol.Internal, "cannot write to %s: %v", f.path, cause).WithHint("%s", hint)
	if f.fault.Swap(fault) == nil {
		select {
		case f.faulted <- struct{}{}:
		default:
		}
	}
	return fault
}

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// refusesWrites reports whether a file that did not open for writing may still open for reading.
func refusesWrites(err error) bool {
	return !errors.Is(err, host.ErrDamaged) &&
		slices.ContainsFunc([]error{unix.EROFS, fs.ErrPermission, unix.EIO, unix.ENOSPC, unix.EDQUOT}, func(cause error) bool { return errors.Is(err, cause) })
}

// openToRead takes the lock of a writer all the same, since two sidecars with one identity would be clones.
func openToRead(path string) (*bolt.DB, error) {
	var file *os.File
	db, err := bolt.Open(path, 0, &bolt.Options{
		ReadOnly: true, Timeout: time.Millisecond,
		OpenFile: func(name string, flag int, mode fs.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	})
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.Join(fmt.Errorf("%s is %w: stop that one", path, host.ErrInUse), db.Close())
	}
	return db, nil
}

// Probe writes a transaction that changes nothing. It goes before a step elsewhere whose result must be stored here.
func (f *File) Probe() error {
	return f.Update(func(tx *Tx) error {
		tx.written, tx.vital, tx.err = true, true, tx.records.SetSequence(tx.records.Sequence())
		return nil
	})
}

// Run watches the disk until ctx ends, and finishes what a fault or a kill has left undone. A look at a sound disk
// costs no write. It calls changed whenever Fault has come, gone or changed, and at once if there is one.
func (f *File) Run(ctx context.Context, lookPace time.Duration, changed func(fault error)) {
	for told := ""; ctx.Err() == nil; {
		fault, pace, now := f.tend(), max(lookPace, mendPace), ""
		if fault != nil {
			pace, now = mendPace, fault.Error()
		}
		if now != told {
			told = now
			changed(fault)
		}
		select {
		case <-time.After(pace):
		case <-ctx.Done():
		case <-f.faulted:
			if fault := f.Fault(); fault != nil && told == "" { // also one that is over by the next look
				told = fault.Error()
				changed(fault)
			}
		}
	}
}

func (f *File) tend() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	if err := f.mend(); err != nil {
		return f.fail(err)
	}
	f.fault.Store(nil)
	return nil
}

// mend returns nil only if writes work. After a fault, only a write can show that.
func (f *File) mend() error {
	if err := f.tryOpening(); err != nil {
		return err
	}
	if f.db.IsReadOnly() {
		if err := f.reopen(); err != nil {
			return err
		}
	}
	if f.remnants {
		if err := f.erase(); err != nil {
			return err
		}
	}
	if err := f.fillReserve(); isFull(err) || f.isCramped() {
		return unix.ENOSPC
	}
	if f.Fault() == nil {
		return nil
	}
	return f.flush()
}

// tryOpening asks the file system whether it would take a write, and makes none.
func (f *File) tryOpening() error {
	file, err := os.OpenFile(f.path, os.O_WRONLY, 0)
	if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) { // no fault of the disk
		if f.db.IsReadOnly() {
			return bolterrors.ErrTxNotWritable
		}
		return nil
	}
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = unix.Pwrite(int(file.Fd()), nil, 0) // ext4 that has met an error may open a file, and refuse only this
	return err
}

// reopen must let go of the file first, since its own lock is in the way.
func (f *File) reopen() error {
	f.reading.Lock()
	defer f.reading.Unlock()
	if err := errors.Join(f.db.Close(), f.open()); err != nil {
		return err
	}
	if f.db.IsReadOnly() {
		return bolterrors.ErrTxNotWritable
	}
	return nil
}

func (f *File) isCramped() bool {
	var disk unix.Statfs_t
	if unix.Statfs(filepath.Dir(f.path), &disk) != nil || disk.Blocks == 0 { // it does not count its room
		return false
	}
	if os.Geteuid() == 0 {
		disk.Bavail = max(disk.Bavail, disk.Bfree)
	}
	return disk.Bavail*uint64(disk.Bsize) < leastRoom
}

// flush commits nothing.
func (f *File) flush() error { return f.db.Update(func(*bolt.Tx) error { return nil }) }
