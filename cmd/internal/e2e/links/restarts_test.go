package links

import (
	"flag"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

var crowd = flag.Int("crowd", 24, "how many machines reconnect at once")

func TestASidecarThatStartsBeforeTheBrokerConnectsLater(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	mesh.Stop()
	shop := mesh.Machine("shop").Start()
	complains(shop.Socket, mesh.Config.Listen)
	unhealthy(shop.Socket)
	mesh.Start()
	shop.Reaches(localapi.Pending)
}

func TestARestartedBrokerResetsIdleLinks(t *testing.T) {
	t.Parallel()
	broker := meshtest.NewBroker(t, "keepalive: 4s").Start()
	office, shop := broker.Join("office", "transport: quic"), broker.Join("shop", "transport: tcp")
	till := broker.Join("till", "transport: quic")
	app := meshtest.App(t, printer)
	shop.Offer("front", "printer", "print", app)
	till.Offer("drawer", "drawer", "open", app)

	broker.Kill()
	broker.Start()
	meshtest.Until(t, "all are back", func() bool {
		return !slices.ContainsFunc(broker.Machines(), func(m localapi.Machine) bool { return !m.Online })
	})
	office.Reaches(localapi.Connected)
	echoes(office.Socket, 16)
	office.Call("till:drawer/open", "").OK()
	for _, idle := range []*meshtest.Process{office, till} {
		meshtest.Contains(t, idle.Log.String(), "stateless reset") // and so not by a timeout
	}
}

func TestARestartedSidecarWinsAtOnceAndOutlivesItsOldLink(t *testing.T) {
	t.Parallel()
	broker := meshtest.NewBroker(t, "log_level: debug").Start()
	office, shop := broker.Join("office", ""), broker.Join("shop", "transport: quic")
	shop.Offer("front", "printer", "print", meshtest.App(t, printer))
	echoes(office.Socket, 16)

	shop.Kill()
	shop.Start().Reaches(localapi.Connected)
	load := startTraffic(t, office.Socket)
	meshtest.Until(t, "the old link is cleaned up", func() bool { return strings.Contains(broker.Log.String(), `"a link closed" machine=shop`) })
	load.flows()
	listed := record(broker.Socket, shop.Status().ID)
	meshtest.Equal(t, "online", listed.Online, true)
	meshtest.Equal(t, "flagged as a clone", listed.Cloned, false)
}

func TestDevicesThatChangeDuringAnOutageReachTheBroker(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shop := mesh.Join("shop", nil)
	shop.Offer("gone", "printer", "print", "")
	shop.Offer("changed", "printer", "print", "")
	mesh.Stop()
	shop.Reaches(localapi.Connecting)

	shop.Do(http.MethodDelete, "/v1/devices/gone", "").OK()
	shop.Offer("changed", "scale", "weigh", "")
	added := shop.Do(http.MethodPut, "/v1/devices/new", `{"type":"drawer","handlers":[{"message":"open"}]}`)
	meshtest.Equal(t, "the status while offline", added.Status, http.StatusAccepted)
	mesh.Start()
	shop.Reaches(localapi.Connected)
	var view []string
	for _, device := range record(mesh.Socket, shop.Status().ID).Devices {
		view = append(view, fmt.Sprint(device.Name, " ", device.Type, " ", device.Messages))
	}
	slices.Sort(view)
	meshtest.Equal(t, "the broker's view", view, []string{"changed scale [weigh]", "new drawer [open]"})
}

func TestASilentMachineGoesOffline(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	office, shop := mesh.Join("office", nil), mesh.Join("shop", nil, via(relay.Address), overQUIC, keepalive(time.Second))
	id := shop.Status().ID
	relay.Stop()
	meshtest.Until(t, "the shop is offline", func() bool { return !record(mesh.Socket, id).Online })
	office.Call("shop/print", "").Fails(protocol.MachineOffline)
	shop.Reaches(localapi.Connecting)
}

func TestACrowdReconnectsWhileTheAdminAPIAnswers(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	machines := make([]*meshtest.Machine, *crowd)
	for i := range machines {
		machines[i] = mesh.Machine(fmt.Sprint("shop-", i)).Start()
	}
	for _, s := range machines {
		s.Reaches(localapi.Pending)
		mesh.Approve(s.Config.Name)
	}
	mesh.Stop()
	for _, s := range machines {
		s.Reaches(localapi.Connecting)
	}
	mesh.Start()
	meshtest.Until(t, "all are back", func() bool {
		mesh.Machines()
		return !slices.ContainsFunc(machines, func(s *meshtest.Machine) bool { return s.Sidecar.Status().State != localapi.Connected })
	})
}
