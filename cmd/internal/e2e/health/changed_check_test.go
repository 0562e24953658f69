package health

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestASickDeviceStaysSoUntilItsNewCheckPasses(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	var sick atomic.Bool
	sick.Store(true)
	url, shop := patient(t, &sick), mesh.Join("shop", nil, quickChecks)
	offer(shop.Socket, "front", url, "/healthz?a").OK()
	awaitRecord(t, mesh, "shop", "false")
	restart := func() {
		shop.Stop()
		shop.Config.HealthInterval = protocol.Duration(time.Hour) // so no new check fails three times
		shop.Start().Reaches(localapi.Connected)
	}

	restart()
	offer(shop.Socket, "front", url, "/healthz?b").OK()
	meshtest.Equal(t, "with a new check", recorded(mesh, "shop"), "false")
	meshtest.Contains(t, shop.CLI("doctor").Stdout, "has yet to pass")
	restart()
	shop.Call("@printer/print", "").Fails(protocol.HandlerUnreachable)
	meshtest.Equal(t, "after a restart", recorded(mesh, "shop"), "false")

	sick.Store(false)
	offer(shop.Socket, "front", url, "/healthz?c").OK()
	awaitRecord(t, mesh, "shop", "true")
}
