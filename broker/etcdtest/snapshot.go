//go:build system

package etcdtest

import (
	"os"
	"path/filepath"
)

// Save copies the members' data, for which it restarts them. The function that it returns starts them on that copy,
// as a restore from a snapshot does.
func (e *Etcd) Save() (restore func()) {
	e.t.Helper()
	folder := e.t.TempDir()
	copyOf := func(m *Member) string { return filepath.Join(folder, filepath.Base(m.data)) }
	e.Kill()
	for _, m := range e.Members {
		must(e.t, os.CopyFS(copyOf(m), os.DirFS(m.data)))
		must(e.t, os.Chmod(copyOf(m), 0o700)) // etcd takes no other mode
	}
	e.Start()
	return func() {
		e.t.Helper()
		e.Wipe()
		for _, m := range e.Members {
			must(e.t, os.Rename(copyOf(m), m.data))
		}
		e.Start()
	}
}
