//go:build system

package cluster

import (
	"net/http"
	"slices"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

const tokens = "/v1/admin/provision-tokens"

// two starts two brokers of one mesh in this process.
func two(t *testing.T, tune ...func(*broker.Config)) (etcd *etcdtest.Etcd, east, west *meshtest.Mesh) {
	t.Helper()
	etcd = etcdtest.New(t, 1)
	tune = append(tune, meshtest.OnEtcd(t, etcd))
	east, west = meshtest.New(t, tune...), meshtest.New(t, tune...)
	allServe(east.Socket, west.Socket)
	return etcd, east, west
}

func brokersOf(admin *meshtest.Socket) []localapi.Broker {
	admin.T.Helper()
	return meshtest.Decode[localapi.BrokerList](admin.Do(http.MethodGet, "/v1/admin/brokers", "")).Brokers
}

// allServe waits until each of the brokers sees just these, and has a trunk to them.
func allServe(admins ...*meshtest.Socket) {
	for _, admin := range admins {
		admin.T.Helper()
		meshtest.Until(admin.T, "all brokers serve", func() bool {
			seen := brokersOf(admin)
			return len(seen) == len(admins) && !slices.ContainsFunc(seen, func(b localapi.Broker) bool { return b.State != localapi.BrokerServing })
		})
	}
}

func via(brokers ...string) func(*sidecar.Config) {
	return func(c *sidecar.Config) { c.Broker = brokers }
}

func record(admin *meshtest.Socket, machine string) localapi.Machine {
	admin.T.Helper()
	return meshtest.Decode[localapi.Machine](admin.Do(http.MethodGet, "/v1/admin/machines/"+machine, ""))
}

// winners makes the attempts at once, and counts those that succeed.
func winners(attempts int, attempt func(i int) bool) (count int) {
	won := make([]bool, attempts)
	var racers sync.WaitGroup
	for i := range won {
		racers.Go(func() { won[i] = attempt(i) })
	}
	racers.Wait()
	return len(slices.DeleteFunc(won, func(won bool) bool { return !won }))
}
