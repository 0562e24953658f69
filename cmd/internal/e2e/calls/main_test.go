// Package calls tests what an app sees of a call, through two sidecars and a broker.
package calls

import (
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

// onBothTransports runs a test once over QUIC and once over TCP.
func onBothTransports(t *testing.T, test func(t *testing.T, transport func(*sidecar.Config))) {
	t.Helper()
	for _, name := range []string{"quic", "tcp"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, func(c *sidecar.Config) { c.Transport = name })
		})
	}
}

func TestBodiesOfEverySizeComeBack(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		office, _ := meshtest.New(t).Pair(meshtest.Echo, transport)
		for _, size := range []int{0, 1, 4096, 32 << 10, 32<<10 + 1, 3 << 20} {
			body := strings.Repeat("x", size)
			meshtest.Equal(t, "the answer", office.Call("@printer/print", body).OK().Body, body)
		}
	})
}
