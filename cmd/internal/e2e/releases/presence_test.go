//go:build system

package releases

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestPresenceOutlivesAnOlderBrokerOnItsStore(t *testing.T) {
	receiver := meshtest.NewReceiver(t)
	watchful := short + roles + "offline_after: 1s\n" + receiver.YAML("machine.offline", "machine.online")
	hub := meshtest.NewBroker(t, watchful).Start()
	become := func(release meshtest.Release, yaml string) {
		hub.Signal(syscall.SIGTERM)
		hub.Wait()
		hub.Configure(yaml)
		hub.As(release).Start()
	}
	shop := join(t, hub, "shop", beforeSites, "quic")
	shop.Signal(syscall.SIGTERM)
	shop.Wait()
	receiver.Await("machine.offline", shop.name)
	away := meshtest.Decode[localapi.Machine](hub.Do(http.MethodGet, "/v1/admin/machines/"+shop.name, ""))
	meshtest.Equal(t, "it has a time and a version", !away.LastSeen.IsZero() && away.Version != "", true)

	become(beforeSites, short+roles)
	hub.Approve(shop.name) // which rewrites its record
	become(meshtest.Current, watchful)
	meshtest.Equal(t, "who is missed", meshtest.Decode[localapi.Overview](hub.Do(http.MethodGet, "/v1/admin/overview", "")).Offline.Machines, []localapi.Machine{away})
	shop.Start()
	receiver.Await("machine.online", shop.name)
	meshtest.Equal(t, "all events", receiver.Taken(), []string{"machine.offline " + shop.name, "machine.online " + shop.name})
}
