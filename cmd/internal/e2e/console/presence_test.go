package console

import (
	"net/http"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestAMachineThatStaysAwayNeedsAttention(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t, func(c *broker.Config) { c.OfflineAfter = protocol.Duration(100 * time.Millisecond) })
	admin, till := s.signIn("ann", "admin"), mesh.Join("till", nil)
	s.label("till", "site=paris")
	id := till.Status().ID
	admin.awaits("/", "All is well")
	till.Stop()
	admin.awaits("/", `id="offline-`+id)
	meshtest.Contains(t, admin.last, "At paris; last seen <time")
	admin.get(find(admin.last, `id="tile-offline" href="([^"]+)"`)[0], http.StatusOK)
	meshtest.Equal(t, "the list behind the count", find(admin.last, machineLinks), []string{"till"})
	meshtest.Contains(t, admin.last, `data-label="Last seen" class="tight"><time`, `<bdi title="test">`)
	till.Start()
	admin.awaits("/", "All is well")
}

func TestADevicesHealthShows(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	admin, shop := s.signIn("ann", "admin"), mesh.Join("shop", nil, func(c *sidecar.Config) { c.HealthInterval = protocol.Duration(20 * time.Millisecond) })
	s.label("shop", "site=paris")
	var jammed atomic.Bool
	app := meshtest.App(t, func(w http.ResponseWriter, _ *http.Request) {
		if jammed.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	device := localapi.Device{Type: "printer", Handlers: []localapi.Handler{{Message: "print", URL: app, Health: "/health"}}}
	shop.Do(http.MethodPut, "/v1/devices/front", meshtest.JSON(device)).OK()
	page := "/machines/" + shop.Status().ID
	admin.awaits(page, ">healthy<")
	jammed.Store(true)
	admin.awaits(page, ">unhealthy<")
	meshtest.Contains(t, admin.get("/machines", http.StatusOK), ">unhealthy<")
	meshtest.Contains(t, admin.get("/sites", http.StatusOK), ">1 unhealthy<")
}

func TestAMachineIsRenamedOnItsPage(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	admin, till := s.signIn("ann", "admin"), mesh.Join("till", nil)
	mesh.Join("office", nil)
	page := "/machines/" + till.Status().ID
	meshtest.Contains(t, admin.get(page, http.StatusOK), page+"/name")
	till.Stop()
	meshtest.Contains(t, admin.post(page+"/name", url.Values{"name": {"office"}}, http.StatusConflict), "Choose another name")
	meshtest.Contains(t, admin.post(page+"/name", url.Values{"name": {"paris-till"}}, http.StatusOK), "Next name", "<title>till")
	till.Start()
	admin.awaits(page, "<title>paris-till")
}
