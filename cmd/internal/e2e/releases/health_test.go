//go:build system

package releases

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestAnOlderSidecarAnswersAPing(t *testing.T) {
	hub := meshtest.NewBroker(t, short+roles).Start()
	office, shop := join(t, hub, "office", meshtest.Current, "quic"), join(t, hub, "shop", beforeSites, "tcp")
	meshtest.Contains(t, office.CLI("ping", "shop").Stdout, "office -quic-> "+hub.Address+" -tcp-> shop")
	meshtest.Contains(t, shop.CLI("ping", "office").Stderr, "the sidecar is of a release that sends no pings")
	meshtest.Contains(t, shop.CLI("account", "list").Stderr, "the sidecar is of a release that lists no accounts")

	// An answer that took long says so in its head, which the older one must pass over.
	office.Offer("scale", "scale", "weigh", meshtest.App(t, func(http.ResponseWriter, *http.Request) { time.Sleep(50 * time.Millisecond) }))
	shop.Call("@scale/weigh", "").OK()
}

func TestAnOlderBrokerInTheClusterRefusesAPingByName(t *testing.T) {
	etcd := onEtcd(t)
	old, current := meshtest.NewBroker(t, short+roles+etcd).As(beforeSites).Start(), meshtest.NewBroker(t, short+roles+etcd).Start()
	office := join(t, current, "office", meshtest.Current, "quic")
	join(t, old, "shop", meshtest.Current, "quic")
	meshtest.Until(t, "calls cross", func() bool { return office.Call("shop/print", "").Succeeded() })
	meshtest.Contains(t, office.Do(http.MethodGet, "/v1/ping/shop", "").Fails(protocol.InvalidState).Message, "the broker of shop", "no pings")
}

func TestAnOlderBrokerServesDevicesWithChecks(t *testing.T) {
	hub := meshtest.NewBroker(t, short+roles).As(beforeSites).Start()
	shop := hub.Join("shop", short+"health_interval: 20ms\n", "all")
	meshtest.Contains(t, shop.Do(http.MethodGet, "/v1/ping/shop", "").Fails(protocol.InvalidState).Message, "no pings")

	handler := localapi.Handler{Message: "print", Health: "/healthz", URL: meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/healthz" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})}
	shop.Do(http.MethodPut, "/v1/devices/front", meshtest.JSON(localapi.Device{Type: "printer", Handlers: []localapi.Handler{handler}})).OK()
	isSick := func(socket *meshtest.Socket, path string) func() bool {
		return func() bool { return strings.Contains(socket.Do(http.MethodGet, path, "").Body, `"healthy":false`) }
	}
	meshtest.Until(t, "the sidecar has its verdict", isSick(shop.Socket, "/v1/devices"))
	shop.Offer("scale", "scale", "weigh", meshtest.App(t, meshtest.Echo))
	shop.Call("@scale/weigh", "").OK()
	shop.Call("@printer/print", "").OK()

	upgrade(hub)
	meshtest.Until(t, "the upgraded broker has it", isSick(hub.Socket, "/v1/admin/machines/shop"))
}
