// Package host is what both daemons need from the machine that they run on: a state file that survives crashes, and
// Unix sockets whose peers are known. It is here because the two share it, and may not import each other.
package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// lockPatience covers a predecessor that was killed a moment ago.
const lockPatience = 500 * time.Millisecond

// The faults of a state file that no restart mends.
var (
	ErrInUse   = errors.New("in use by another process")
	ErrDamaged = errors.New("damaged")
	ErrTooNew  = errors.New("written by a later release")
	// ErrWrongKey means that a record was encrypted under another key than the one at hand.
	ErrWrongKey = errors.New("the master key does not open the store")
)

// OpenDatabase opens a bbolt file that only its owner can read, and makes it if there is none. It reads the whole file
// before it writes anything, so a damaged one is left as it is.
func OpenDatabase(path string) (*bolt.DB, error) {
	if err := createDatabase(path); err != nil {
		return nil, explain(path, err)
	}
	if err := checkDatabase(path); err != nil {
		return nil, err
	}
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: lockPatience, FreelistType: bolt.FreelistMapType})
	if err != nil {
		return nil, explain(path, err)
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(explain(path, err), db.Close())
	}
	return db, nil
}

// createDatabase gives the file its name only when it is complete, so that an empty one always means damage.
func createDatabase(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	draft, err := Draft(path)
	if err != nil {
		return err
	}
	defer os.Remove(draft)
	db, err := bolt.Open(draft, 0o600, nil)
	if err != nil {
		return err
	}
	if err := db.Close(); err != nil {
		return err
	}
	if err := os.Link(draft, path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncFolder(path)
}

// Draft makes an empty, private file beside path, to take that name later. It belongs to the folder's owner, so that
// running a daemon once as root does not lock its service out.
func Draft(path string) (string, error) {
	folder := filepath.Dir(path)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return "", err
	}
	file, err := os.CreateTemp(folder, filepath.Base(path)+".draft")
	if err != nil {
		return "", err
	}
	if owner, ok := ownerOf(folder); ok && os.Geteuid() == 0 {
		err = file.Chown(int(owner.Uid), int(owner.Gid))
	}
	return file.Name(), errors.Join(err, file.Close())
}

// SyncFolder makes the name of the file at path durable.
func SyncFolder(path string) error {
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Damaged returns the error for a state file whose content is wrong.
func Damaged(path string, cause error) error {
	return fmt.Errorf("%s is %w (%w), and was left as it is: restore it from a backup, or move it away to start afresh",
		path, ErrDamaged, cause)
}

func explain(path string, err error) error {
	_, isSystem := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s is %w: stop that one, or give this one a state_dir of its own", path, ErrInUse)
	case errors.Is(err, fs.ErrPermission):
		return forbidden(path, err)
	case !isSystem:
		return Damaged(path, err)
	}
	return fmt.Errorf("opening %s: %w", path, err)
}

// ReadFile is os.ReadFile with an error that names the owner of a file that it may not read.
func ReadFile(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrPermission) {
		err = forbidden(path, err)
	}
	return text, err
}

// forbidden names the owner of path, or of the nearest folder above it that exists.
func forbidden(path string, err error) error {
	for at := path; at != filepath.Dir(at); at = filepath.Dir(at) {
		if owner, ok := ownerOf(at); ok {
			me := UserName(uint32(os.Geteuid()))
			return fmt.Errorf("%w: %s belongs to %s, and this program runs as %s; give it to that user, or choose another place",
				err, at, UserName(owner.Uid), me)
		}
	}
	return err
}

func ownerOf(path string) (*syscall.Stat_t, bool) {
	var stat syscall.Stat_t
	return &stat, syscall.Stat(path, &stat) == nil
}

// UserName returns a user's name, or the number where there is none.
func UserName(uid uint32) string {
	number := strconv.FormatUint(uint64(uid), 10)
	if found, err := user.LookupId(number); err == nil {
		return found.Username
	}
	return number
}
