//go:build system

package cluster

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

func TestOneBrokerAnnouncesAndAnotherTakesOver(t *testing.T) {
	t.Parallel()
	etcd, receiver := etcdtest.New(t, 1), meshtest.NewReceiver(t)
	yaml := clusterYAML(etcd.Credentials, "", etcd.Endpoints()...) + "master_key_file: " + meshtest.MasterKeyFile(t) +
		"\noffline_after: 1s\n" + receiver.YAML("machine.offline", "machine.online", "machine.revoked")
	east := meshtest.NewBroker(t, yaml).Start() // the older, which leads
	west := meshtest.NewBroker(t, yaml).Start()
	allServe(east.Socket, west.Socket)
	admin := meshtest.Mesh{Socket: west.Socket}
	mover := admin.Join("mover", nil, via(east.Address))
	mover.Stop()
	receiver.Await("machine.offline", "mover")
	shop := admin.Join("shop", nil, via(west.Address))
	admin.Join("thief", nil, via(west.Address))

	// A relay that is dead at first leaves the mover only the east.
	toWest := meshtest.NewRelay(t, west.Address)
	toWest.Stop()
	mover.Config.Broker = []string{east.Address, toWest.Address}
	mover.Start()
	receiver.Await("machine.online", "mover")
	meshtest.NewRelayAt(t, toWest.Address, west.Address)
	shop.Stop()
	receiver.Await("machine.offline", "shop")
	for _, b := range []*meshtest.Process{east, west} {
		meshtest.Until(t, "each counts it", func() bool { return strings.Contains(meshtest.Scrape(t, b.Metrics), "qmesh_broker_machines_offline 1") })
	}

	receiver.Status.Store(http.StatusServiceUnavailable)
	west.Do(http.MethodPost, "/v1/admin/machines/thief/revoke", "").OK()
	meshtest.Until(t, "it is tried", func() bool {
		return slices.ContainsFunc(receiver.Attempts(), func(hook meshtest.Hook) bool { return hook.Type == "machine.revoked" })
	})
	east.Kill()
	receiver.Status.Store(http.StatusOK)
	receiver.Await("machine.revoked", "thief")
	meshtest.Until(t, "the mover is in the west", func() bool { return record(west.Socket, "mover").Broker == west.Address })
	shop.Start()
	receiver.Await("machine.online", "shop")
	meshtest.Equal(t, "all that was announced", receiver.Taken(),
		[]string{"machine.offline mover", "machine.online mover", "machine.offline shop", "machine.revoked thief", "machine.online shop"})
}

func TestARestartOfOneBrokerRaisesNoAlarmAtAnother(t *testing.T) {
	t.Parallel()
	receiver := meshtest.NewReceiver(t)
	_, east, west := two(t, receiver.For("machine.offline"), func(c *broker.Config) { c.OfflineAfter = protocol.Duration(time.Second) })
	first, second := east.Join("first", nil), east.Join("second", nil)
	west.Join("shop", nil)
	first.Stop()
	receiver.Await("machine.offline", "first")

	west.Stop()
	second.Stop() // its alarm shows that the shop has been away for offline_after too
	receiver.Await("machine.offline", "second")
	west.Start()
	meshtest.Until(t, "the shop is back", func() bool { return record(east.Socket, "shop").Online })
	meshtest.Equal(t, "all that was announced", receiver.Taken(), []string{"machine.offline first", "machine.offline second"})
}
