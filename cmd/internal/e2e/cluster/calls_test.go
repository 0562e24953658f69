//go:build system

package cluster

import (
	"bufio"
	"context"
	"crypto/rand"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// silence is how long the brokers here bear it.
const silence = 2 * time.Second

func TestCallsCrossBrokers(t *testing.T) {
	t.Parallel()
	etcd, east, west := two(t, func(c *broker.Config) { c.RequestTimeout = protocol.Duration(silence) })
	office, annex, shop := east.Join("office", nil), east.Join("annex", nil), west.Join("shop", nil, meshtest.OverTCP)
	began, cancelled := make(chan struct{}, 1), make(chan struct{}, 1)
	app := meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/silent":
			<-r.Context().Done()
		case "/held":
			began <- struct{}{}
			<-r.Context().Done()
			cancelled <- struct{}{}
		case "/working":
			for tick, end := time.Tick(silence/10), time.Now().Add(silence*3/2); (<-tick).Before(end); {
				w.WriteHeader(http.StatusProcessing)
			}
		case "/broken":
			panic(http.ErrAbortHandler)
		case "/tunnel":
			conn, buffered, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
			_, _ = io.Copy(conn, buffered.Reader)
		default:
			w.Header().Set("Caller", r.Header.Get("Qmesh-From"))
			meshtest.Echo(w, r)
		}
	})
	shop.Offer("front", "printer", "print", app)
	annex.Offer("back", "printer", "print", app)
	shop.Do(http.MethodPut, "/v1/devices/press", meshtest.JSON(localapi.Device{Type: "press", Handlers: []localapi.Handler{
		{Message: "patient", URL: app, Timeout: protocol.Duration(time.Hour)}, {Message: "dead", URL: "http://" + meshtest.FreeAddress(t)},
	}})).OK()

	t.Log("bodies")
	for _, body := range []string{"", "small", strings.Repeat(rand.Text(), 500_000)} {
		for _, reply := range []meshtest.Reply{office.Call("@press/patient", body), shop.Call("annex/print", body)} {
			meshtest.Equal(t, "the answer is the body", reply.OK().Body == body, true)
		}
	}
	header := office.Call("shop/print", "").OK().Header
	meshtest.Equal(t, "who called and who answered", header.Get("Caller")+" "+header.Get("Qmesh-From"), "office shop")

	t.Log("errors")
	for address, code := range map[string]protocol.Code{
		"shop:side/print": protocol.DeviceNotFound, "shop:front/scan": protocol.UnknownMessage, "@oven/print": protocol.DeviceTypeNotFound,
		"nobody/print": protocol.MachineOffline, "shop/dead": protocol.HandlerUnreachable, "shop/print/broken": protocol.HandlerFailed,
		"shop/print/silent": protocol.Timeout,
	} {
		office.Call(address, "").Fails(code)
	}

	t.Log("acks and cancellation")
	office.Call("shop/print/working", "").OK()
	office.Call("shop/patient/silent", "", "Qmesh-Timeout", "200ms").Fails(protocol.Timeout)
	ctx, hangUp := context.WithCancel(t.Context())
	go func() { <-began; hangUp() }()
	_, err := office.Open(ctx, http.MethodGet, "/v1/to/shop/patient/held", nil) //nolint:bodyclose // there is none
	meshtest.Equal(t, "the call is given up", err != nil, true)
	meshtest.Receive(t, "the handler's request is cancelled", cancelled)

	t.Log("a tunnel")
	resp, err := office.Open(t.Context(), http.MethodGet, "/v1/to/shop/print/tunnel", nil, "Connection", "Upgrade", "Upgrade", "echo")
	meshtest.Must(t, err)
	meshtest.Equal(t, "the status", resp.StatusCode, http.StatusSwitchingProtocols)
	_, err = io.WriteString(resp.Body.(io.Writer), "there and back\n")
	meshtest.Must(t, err)
	line, _ := bufio.NewReader(resp.Body).ReadString('\n')
	meshtest.Equal(t, "the echo", line, "there and back\n")
	meshtest.Must(t, resp.Body.Close())

	t.Log("discovery and fan-out")
	meshtest.Contains(t, office.Do(http.MethodGet, "/v1/mesh/devices?type=printer", "").OK().Body, `"shop"`, `"annex"`)
	meshtest.Contains(t, office.Do(http.MethodPost, "/v1/all/@printer/print", "").OK().Body, `"shop"`, `"annex"`, `"answered":2,"failed":0`)

	t.Log("etcd's part")
	const calls = 500
	before := etcd.Requests()
	for range calls {
		office.Call("shop/print", "").OK()
	}
	meshtest.Equal(t, "etcd was asked only for upkeep", before > 0 && etcd.Requests()-before < calls/4, true)

	t.Log("a machine that leaves")
	shop.Stop()
	meshtest.Until(t, "its devices go", func() bool {
		return !strings.Contains(office.Do(http.MethodGet, "/v1/mesh/devices", "").OK().Body, `"shop"`)
	})
	office.Call("shop/print", "").Fails(protocol.MachineOffline)
}
