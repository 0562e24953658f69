// Package files is how the CLI keeps secrets on disk.
package files

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"

	"github.com/qmesh/qmesh/protocol/host"
)

// OfUser returns the path in the environment variable, or else that of a file among the user's settings.
func OfUser(variable, name string) string {
	if path := os.Getenv(variable); path != "" {
		return path
	}
	folder, err := os.UserConfigDir()
	if me, unknown := user.Current(); err != nil && unknown == nil {
		folder = filepath.Join(me.HomeDir, ".config")
	}
	return filepath.Join(folder, "qmesh", name)
}

// Replace gives path its content whole or not at all, readable by its owner alone.
func Replace(path string, content io.Reader) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	draft, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path))
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, cmp.Or(errors.Unwrap(err), err)) // without the draft's name
	}
	defer os.Remove(draft.Name())
	_, err = io.Copy(draft, content)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return err
	}
	return host.SyncFolder(path)
}
