package hosts

import (
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestADaemonOutOfDescriptorsCountsItsComplaints(t *testing.T) {
	t.Parallel()
	const limit = 64
	sidecar, broker := meshtest.NewSidecar(t, "shop", "", ""), meshtest.NewBroker(t, "")
	doors := map[*meshtest.Process][2]string{sidecar: {"unix", sidecar.Path}, broker: {"tcp", broker.Address}}
	for daemon, door := range doors {
		daemon.Wrapper = []string{"sh", "-c", `ulimit -n "$0" && exec "$@"`, strconv.Itoa(limit)}
		daemon.Start()
		for range limit {
			conn, err := new(net.Dialer).DialContext(t.Context(), door[0], door[1])
			meshtest.Must(t, err)
			t.Cleanup(func() { _ = conn.Close() })
		}
	}
	for daemon := range doors {
		const counted = `too many open files" repeated=`
		meshtest.Until(t, "the log has a count", func() bool { return strings.Contains(daemon.Log.String(), counted) })
		before, _, _ := strings.Cut(daemon.Log.String(), counted)
		if lines := strings.Count(before, "cannot accept"); lines > 4 {
			t.Fatalf("the log says it %d times", lines)
		}
	}
}
