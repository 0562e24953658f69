//go:build system

package hubstore

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const etcdQuota = 16 << 20

func onSmallEtcd(t *testing.T) (*etcdtest.Etcd, *meshtest.Mesh) {
	t.Helper()
	etcd := etcdtest.New(t, 1, "--quota-backend-bytes", strconv.Itoa(etcdQuota))
	return etcd, meshtest.New(t, meshtest.OnEtcd(t, etcd), func(c *broker.Config) {
		c.StorageQuota, c.Cluster.Etcd.Quota, c.MetricsListen = etcdQuota/2, etcdQuota, meshtest.FreeAddress(t)
	})
}

func TestASecretsHistoryLeavesRoomInEtcd(t *testing.T) {
	t.Parallel()
	const size = 500 << 10
	etcd, mesh := onSmallEtcd(t)
	shop, till := mesh.Join("shop", nil), mesh.Join("till", nil)
	meshtest.Until(t, "etcd is three quarters full", func() bool {
		refusal := firstRefusal(t, 2*etcdQuota/size, func(int) meshtest.Reply { return putSecret(shop, "tls", size) })
		meshtest.Contains(t, refusal.Fails(protocol.TooLarge).Message, "etcd")
		status, err := etcd.Client().Status(t.Context(), etcd.Endpoints()[0])
		meshtest.Must(t, err)
		return status.DbSizeInUse > etcdQuota/4*3-2*size
	})
	meshtest.Contains(t, meshtest.Scrape(t, mesh.Config.MetricsListen), `qmesh_broker_store_state{state="low"} 1`)
	health(mesh.Socket).OK()
	till.Do(http.MethodPost, "/v1/renew", "").OK()
	revoke(mesh.Socket, "till").OK()
	mesh.Do(http.MethodGet, backup, "").OK()

	etcd.Compact()
	meshtest.Until(t, "there is room again", func() bool { return putSecret(shop, "tls", size).Succeeded() })
}

func TestAnEtcdThatOthersHaveFilledFailsHealthAndGivesABackup(t *testing.T) {
	t.Parallel()
	etcd, mesh := onSmallEtcd(t)
	client := etcd.Client()
	meshtest.Until(t, "etcd is full", func() bool {
		_, err := client.Put(t.Context(), "another's", strings.Repeat("x", 1<<20))
		return err != nil
	})
	meshtest.Until(t, "health fails", func() bool { return !health(mesh.Socket).Succeeded() })
	meshtest.Contains(t, health(mesh.Socket).Fails(protocol.BrokerUnreachable).Message, "etcd", "quota")
	mesh.Do(http.MethodGet, backup, "").OK()
}

func TestABrokerFollowsAnEtcdThatWasRestored(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	onEtcd := meshtest.OnEtcd(t, etcd)
	east := meshtest.New(t, onEtcd)
	shop := east.Join("shop", nil)
	restore := etcd.Save()
	meshtest.Until(t, "etcd takes changes", func() bool { return east.Do(http.MethodPost, tokens, "").Succeeded() })
	for range 100 {
		east.Approve("shop")
	}
	restore()

	revoke(meshtest.New(t, onEtcd).Socket, "shop").OK()
	shop.Reaches(localapi.Revoked)
	meshtest.Equal(t, "the audit log", outcomes(east.Socket, "store went back"), []string{"ok"})
}
