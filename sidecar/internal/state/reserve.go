package state

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/qmesh/qmesh/protocol/host"
)

// bbolt needs new pages even to delete. So a file beside it keeps room, which on a full disk is given up for a change
// that makes room or keeps the machine in its mesh.
const (
	reserveSuffix = ".reserve"
	leastReserve  = 256 << 10
	// reserveShare allows twice for the list of free pages, which takes 8 bytes for a page of 4 KiB.
	reserveShare = 256
)

// fillReserve keeps what it could get, if that is not all.
func (f *File) fillReserve() error {
	state, err := os.Stat(f.path)
	if err != nil {
		return err
	}
	path, missing := f.path+reserveSuffix, leastReserve+state.Size()/reserveShare
	if reserve, err := os.Stat(path); err == nil {
		missing -= reserve.Size()
	} else if errors.Is(err, fs.ErrNotExist) {
		draft, err := host.Draft(f.path)
		if err == nil {
			err = os.Rename(draft, path)
		}
		if err != nil {
			return err
		}
	}
	if missing <= 0 {
		return nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = io.CopyN(file, rand.Reader, missing) // zeros take no room on a disk that compresses
	return errors.Join(err, file.Close())
}

// spendReserve reports whether it has made room.
func (f *File) spendReserve() bool { return os.Truncate(f.path+reserveSuffix, 0) == nil }
