package health

import (
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func ping(s *meshtest.Socket, machine string, headers ...string) meshtest.Reply {
	return s.Do(http.MethodGet, "/v1/ping/"+machine, "", headers...)
}

func TestAPingTellsHowItTravelled(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office := mesh.Join("office", nil, func(c *sidecar.Config) { c.Transport = "quic" })
	shop, hub := mesh.Join("shop", nil, meshtest.OverTCP), mesh.Config.Listen
	client := &localapi.Client{Socket: office.Path}
	got, err := client.Ping(t.Context(), "Shop")
	meshtest.Must(t, err)
	meshtest.Equal(t, "it took time", got.RoundTripMS > 0, true)
	meshtest.Equal(t, "the ping", got, localapi.Ping{Machine: "shop", RoundTripMS: got.RoundTripMS, Via: localapi.ViaBroker, Legs: []localapi.Leg{
		{From: "office", To: hub, Transport: "quic"}, {From: hub, To: "shop", Transport: "tcp"},
	}})
	meshtest.Contains(t, shop.CLI("ping", "office").Stdout, "office answered in ", " ms, via broker: shop -tcp-> "+hub+" -quic-> office\n")
	meshtest.Contains(t, shop.CLI("ping", "shop", "--json").Stdout, `"round_trip_ms":`)

	ping(office.Socket, "@printer").Fails(protocol.InvalidTarget)
	ping(office.Socket, "shop:front").Fails(protocol.InvalidTarget)
	ping(office.Socket, "shop", localapi.HeaderWhere, "site").Fails(protocol.InvalidRequest)
	office.Call("shop/$ping", "").Fails(protocol.InvalidRequest)
	shop.Stop()
	ping(office.Socket, "shop").Fails(protocol.MachineOffline)
	lost := office.CLI("ping", "shop", "-c", "2")
	meshtest.Contains(t, lost.Stderr, "offline", "2 of 2 pings got no answer")
	meshtest.Equal(t, "the exit status", lost.Status, 1)
}

func TestAPingThatIsLostEndsInTime(t *testing.T) {
	t.Parallel()
	hub := meshtest.NewBroker(t, "").Start()
	office, shop := hub.Join("office", ""), hub.Join("shop", "")
	shop.Signal(syscall.SIGSTOP)
	defer shop.Signal(syscall.SIGCONT)
	meshtest.Until(t, "a ping is lost", func() bool { return office.CLI("ping", "shop", "--timeout", "50ms").Status == 1 })
	meshtest.Contains(t, ping(office.Socket, "shop", localapi.HeaderTimeout, "50ms").Fails(protocol.Timeout).Message, "shop did not answer within")
}

func TestAPingKeepsToRolesAndRules(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, func(c *broker.Config) {
		c.Roles = []broker.Role{{Name: "till", Submit: []string{"print"}}, {Name: "printer", Provide: []string{"print"}}}
		c.Roles = append(c.Roles, broker.Role{Name: "stock", Submit: []string{"count"}})
	})
	mesh.Join("store", []string{"stock"})
	till := mesh.Join("till", []string{"till"}, func(c *sidecar.Config) {
		c.ContainerSocket, c.Apps = filepath.Join(filepath.Dir(c.Socket), "container.sock"), []sidecar.AppRule{{Account: "nobody", Call: []string{"*"}}}
	})
	front := mesh.Join("front", []string{"printer"})
	mesh.Join("back", []string{"printer"})
	ping(till.Socket, "front").OK()
	ping(front.Socket, "till").OK()
	ping(front.Socket, "back").Fails(protocol.NotAllowed)
	ping(front.Socket, "store").Fails(protocol.NotAllowed) // it submits nothing that the printer provides

	guest := meshtest.NewSocket(t, till.Config.ContainerSocket)
	ping(guest, "front").Fails(protocol.NotAllowed)
	till.Config.Apps = []sidecar.AppRule{{User: strconv.Itoa(os.Geteuid()), Call: []string{"print"}}}
	meshtest.Must(t, till.Sidecar.Reload(t.Context(), till.Config))
	ping(guest, "front").OK()
}
