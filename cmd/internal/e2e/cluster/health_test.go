//go:build system

package cluster

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestPingsAndVerdictsCrossBrokers(t *testing.T) {
	_, east, west := two(t)
	office := east.Join("office", nil, meshtest.OverTCP)
	west.Join("shop", nil, func(c *sidecar.Config) {
		c.Transport, c.HealthInterval = "quic", protocol.Duration(20*time.Millisecond)
		handler := sidecar.Handler{Message: "print", URL: "http://" + meshtest.FreeAddress(t), Health: "tcp"}
		c.Devices = []sidecar.Device{{Name: "front", Type: "printer", Handlers: []sidecar.Handler{handler}}}
	})
	var reply meshtest.Reply
	meshtest.Until(t, "the ping is answered", func() bool {
		reply = office.Do(http.MethodGet, "/v1/ping/shop", "")
		return reply.Succeeded()
	})
	legs, far := meshtest.Decode[localapi.Ping](reply).Legs, record(east.Socket, "shop").Broker
	meshtest.Equal(t, "the number of legs", len(legs), 3)
	meshtest.Equal(t, "the legs", legs, []localapi.Leg{
		{From: "office", To: east.Config.Listen, Transport: "tcp"},
		{From: east.Config.Listen, To: far, Transport: legs[1].Transport},
		{From: far, To: "shop", Transport: "quic"},
	})
	meshtest.Until(t, "the other broker passes the device over", func() bool {
		return strings.Contains(office.Call("@printer/print", "").Body, "fails its health check")
	})
}
