//go:build system

package rollout

import (
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestRollingOutOnACluster(t *testing.T) {
	shared := meshtest.OnEtcd(t, etcdtest.New(t, 1))
	east, west := newHub(t, shared), newHub(t, shared)
	for _, h := range []hub{east, west} {
		meshtest.Until(t, "the brokers have met", func() bool {
			return strings.Count(h.Do(http.MethodGet, "/v1/admin/brokers", "").Body, `"serving"`) == 2
		})
	}
	raceForUses(t, east, west)
	callsFlow(t, east, west)
}
