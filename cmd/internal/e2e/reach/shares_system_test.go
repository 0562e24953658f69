//go:build system

package reach

import (
	"fmt"
	"net"
	"net/http"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// These open thousands of streams, which is too slow for the race detector.

func check(machine *meshtest.Socket, name string) localapi.Check {
	machine.T.Helper()
	for _, check := range meshtest.Decode[localapi.Diagnosis](machine.Do(http.MethodGet, "/v1/doctor", "")).Checks {
		if check.Name == name {
			return check
		}
	}
	machine.T.Fatalf("the doctor has no check %q", name)
	return localapi.Check{}
}

// hoard accepts connections and never closes one.
func hoard(t *testing.T) rawApp {
	app := newRawApp(t)
	var accepting sync.WaitGroup
	t.Cleanup(func() { _ = app.Close(); accepting.Wait() })
	accepting.Go(func() {
		for {
			conn, err := app.Accept()
			if err != nil {
				return
			}
			defer conn.Close()
		}
	})
	return app
}

// crowd connects so many clients that their forward's share is used up.
func crowd(t *testing.T, forward string) (clients []net.Conn) {
	for range protocol.MaxCallsOut + 100 {
		if client, err := connect(t.Context(), forward); err == nil { // one past the share may be reset at once
			t.Cleanup(func() { _ = client.Close() })
			clients = append(clients, client)
		}
	}
	return clients
}

func TestOneForwardCannotTakeAllOfAMachinesPlaces(t *testing.T) {
	hub, forward := meshtest.NewBroker(t, "").Start(), meshtest.FreeAddress(t)
	office := hub.Join("office", fmt.Sprintf("forwards: [{listen: %q, target: shop, message: raw, mode: tcp}]", forward))
	shop := hub.Join("shop", "")
	shop.Offer("port", "port", "raw", hoard(t).url())
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))

	clients := crowd(t, forward)
	meshtest.Until(t, "the doctor fails", func() bool { return check(office.Socket, "calls made").Verdict == localapi.Fail })
	meshtest.Contains(t, check(office.Socket, "calls made").Detail, "forward:"+forward, "shop raw")
	office.Call("shop/print", "").OK()

	for _, client := range clients {
		meshtest.Must(t, client.Close())
	}
	awaitNoCalls(t, office.Metrics, shop.Metrics)
}

func TestOneTargetCannotTakeAllOfAnAppsPlaces(t *testing.T) {
	hub := meshtest.NewBroker(t, "request_timeout: 10m").Start()
	office, shop := hub.Join("office", ""), hub.Join("shop", "")
	shop.Offer("tray", "tray", "forgotten", "")
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))
	for range protocol.MaxCallsOut + 100 {
		_, err := office.Dial().Write([]byte("GET /v1/to/shop/forgotten HTTP/1.1\r\n\r\n"))
		meshtest.Must(t, err)
	}
	meshtest.Until(t, "the doctor fails", func() bool { return check(office.Socket, "calls made").Verdict == localapi.Fail })
	meshtest.Contains(t, office.Do(http.MethodGet, "/v1/to/shop/forgotten", "").Fails(protocol.Busy).Message, "shop forgotten", "share")
	office.Call("shop/print", "").OK()
}
