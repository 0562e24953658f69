package host

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// LockDatabase takes the lock that a daemon holds on its state file, without reading the file, which may be damaged.
func LockDatabase(path string) (release func(), err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = fmt.Errorf("%s is %w: stop that one first", path, ErrInUse)
		}
		return nil, errors.Join(err, file.Close())
	}
	return func() { _ = file.Close() }, nil
}
