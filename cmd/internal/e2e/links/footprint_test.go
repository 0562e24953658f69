//go:build long

package links

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// footprint is what a daemon at rest holds.
type footprint struct{ heapKiB, descriptors, goroutines int }

// outgrows allows for pooled connections to apps, and for memory that the collector has not yet given back.
func (f footprint) outgrows(was footprint) bool {
	const pooled, slackKiB = 8, 8 << 10
	return f.heapKiB > was.heapKiB+slackKiB || f.descriptors > was.descriptors+pooled || f.goroutines > was.goroutines+pooled
}

// footprintOf leaves out the goroutines.
func footprintOf(t *testing.T, daemon *meshtest.Process) (f footprint) {
	t.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", daemon.PID()))
	meshtest.Must(t, err)
	f.descriptors = len(open)
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", daemon.PID()))
	meshtest.Must(t, err)
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(rest, &f.heapKiB)
	meshtest.Must(t, err)
	return f
}

var (
	goroutineHead = regexp.MustCompile(`(?m)^goroutine [1-9]`)
	dumpEnd       = regexp.MustCompile(`(?m)^(rip|pc) +0x`) // the registers come last
)

// goroutines counts those in each daemon's stack dump, and so ends the daemons.
func goroutines(t *testing.T, daemons map[string]*meshtest.Process) map[string]int {
	t.Helper()
	counts, logged := make(map[string]int), make(map[string]int)
	for name, daemon := range daemons {
		logged[name] = len(daemon.Log.String())
		daemon.Signal(syscall.SIGQUIT)
	}
	for name, daemon := range daemons {
		daemon.Wait()
		dump := daemon.Log.String()[logged[name]:]
		if !dumpEnd.MatchString(dump) {
			t.Fatalf("the stack dump of %s is cut short", name)
		}
		counts[name] = len(goroutineHead.FindAllString(dump, -1))
	}
	return counts
}
