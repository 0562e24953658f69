package hosts

import (
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestADaemonOutOfDescriptorsCountsItsComplaints(t *testing.T) {
	t.Parallel()
	const limit = 64
	sidecar := meshtest.NewSidecar(t, "shop", "", "")
	sidecar.Wrapper = []string{"sh", "-c", `ulimit -n 64 && exec "$@"`, "sh"}
	sidecar.Start()
	for range limit {
		sidecar.Dial()
	}
	meshtest.Until(t, "the log has a count", func() bool { return strings.Contains(sidecar.Log.String(), " repeated=") })
	before, _, _ := strings.Cut(sidecar.Log.String(), " repeated=")
	if lines := strings.Count(before, "too many open files"); lines > 4 {
		t.Fatalf("the log says it %d times", lines)
	}
}
