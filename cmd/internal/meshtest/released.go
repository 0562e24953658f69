//go:build system

package meshtest

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// Release names a build of the three programs: a released commit, or Current.
type Release string

// Current is the build of this checkout.
const Current Release = "current"

// Releases are the commits that count as released, the oldest first.
var Releases = []Release{"0428f09"}

var released sync.Map // of func() error, by Release

// Binary returns the path of one of the release's programs. All three are built from the repository's history at the
// first call.
func (r Release) Binary(t testing.TB, name string) string {
	t.Helper()
	current := Binary(t, name)
	if r == Current {
		return current
	}
	folder := filepath.Join(filepath.Dir(current), string(r))
	build, _ := released.LoadOrStore(r, sync.OnceValue(func() error {
		output, err := exec.CommandContext(context.Background(), "bash", "-ec", `set -o pipefail; mkdir "$2"
			git -C "$(git rev-parse --show-toplevel)" archive "$1" | tar -xC "$2"; make -sC "$2" build VERSION="v0.1.0+$1"`, "bash", string(r), folder).CombinedOutput()
		if err != nil {
			return fmt.Errorf("building %s, which needs a clone with its whole history: %w: %s", r, err, output)
		}
		return nil
	}))
	Must(t, build.(func() error)())
	return filepath.Join(folder, "bin", name)
}

// As makes the next Start run the daemon of that release, on the same config and state.
func (p *Process) As(release Release) *Process {
	p.T.Helper()
	p.program = release.Binary(p.T, filepath.Base(p.program))
	return p
}
