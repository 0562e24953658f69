//go:build long

package links

import (
	"fmt"
	"os"
	"strings"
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
	_, rest, _ = strings.Cut(meshtest.Scrape(t, daemon.Metrics), "\ngo_goroutines ")
	_, err = fmt.Sscan(rest, &f.goroutines)
	meshtest.Must(t, err)
	return f
}
