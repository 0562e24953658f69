//go:build system

package cluster

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestAMachineIsTheSameOnEveryBroker(t *testing.T) {
	t.Parallel()
	_, east, west := two(t)
	office, shop := east.Join("office", nil), west.Join("shop", nil)
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))
	served := func() {
		t.Helper()
		meshtest.Until(t, "the shop answers", func() bool { return office.Call("shop/print", "").Succeeded() })
	}

	t.Log("renewal")
	old := shop.Status().Fingerprint
	shop.Do(http.MethodPost, "/v1/renew", "").OK()
	office.Call("shop/print", "").OK()
	meshtest.Until(t, "the other broker has the new certificate", func() bool { return record(east.Socket, "shop").Fingerprint != old })

	t.Log("a restart on the other broker, and back")
	for _, home := range []*meshtest.Mesh{east, west} {
		shop.Stop()
		via(home.Config.Listen)(&shop.Config)
		shop.Start().Reaches(localapi.Connected)
		served()
		for _, admin := range []*meshtest.Mesh{east, west} {
			meshtest.Until(t, "it is listed there", func() bool { return record(admin.Socket, "shop").Broker == home.Config.Listen })
			meshtest.Equal(t, "taken for a clone", record(admin.Socket, "shop").Cloned, false)
		}
	}

	t.Log("the list of brokers")
	meshtest.Contains(t, east.CLI("admin", "broker", "list").Stdout, east.Config.Listen, west.Config.Listen, "serving")
	for _, b := range brokersOf(west.Socket) {
		meshtest.Equal(t, "the machines of a broker", b.Machines, 1)
		meshtest.Equal(t, "it is the one that answers", b.Self, b.Address == west.Config.Listen)
	}

	t.Log("a clone")
	shop.Stop()
	twin := east.Machine("shop")
	meshtest.Must(t, os.CopyFS(twin.Config.StateDir, os.DirFS(shop.Config.StateDir)))
	meshtest.Must(t, os.Chmod(twin.Config.StateDir, 0o700))
	meshtest.Must(t, os.Chmod(twin.Config.StateDir+"/sidecar.db", 0o600))
	shop.Start().Reaches(localapi.Connected)
	twin.Start()
	meshtest.Until(t, "it is flagged, and only one of the two is linked", func() bool {
		return record(east.Socket, "shop").Cloned && record(west.Socket, "shop").Cloned &&
			(shop.Status().State == localapi.Connected) != (twin.Status().State == localapi.Connected)
	})
	twin.Stop()
	served()

	t.Log("revocation")
	west.Do(http.MethodPost, "/v1/admin/machines/office/revoke", "").OK()
	meshtest.Equal(t, "its status on the other broker, at once", record(east.Socket, "office").Status, "revoked")
	meshtest.Equal(t, "it can call", office.Call("shop/print", "").Succeeded(), false)
	office.Reaches(localapi.Revoked)
}

func TestLogsAndSecretsCrossBrokersAndShareAQuota(t *testing.T) {
	t.Parallel()
	const sales, secret, private = "/v1/logs/sales/changes", "/v1/secrets/tls", "what only machines may read"
	etcd, east, west := two(t, func(c *broker.Config) { c.StorageQuota = 1 << 20 })
	office, shop := east.Join("office", nil), west.Join("shop", nil)
	for i, writer := range []*meshtest.Machine{office, shop, office} {
		writer.Do(http.MethodPost, sales+"?doc=day", private).OK()
		for _, reader := range []*meshtest.Machine{office, shop} {
			meshtest.Until(t, "the change is read", func() bool {
				return len(meshtest.Decode[localapi.ChangeList](reader.Do(http.MethodGet, sales, "")).Changes) == i+1
			})
		}
	}

	office.Do(http.MethodPut, secret, private).OK()
	shop.Do(http.MethodGet, secret, "").Fails(protocol.NotFound)
	meshtest.Equal(t, "the status of the assignment", west.Do(http.MethodPut, "/v1/admin/secrets/tls/machines/shop", "").Status, http.StatusOK)
	meshtest.Equal(t, "the secret, at once", shop.Do(http.MethodGet, secret, "").OK().Body, private)

	all, err := etcd.Client().Get(t.Context(), "/", clientv3.WithPrefix())
	meshtest.Must(t, err)
	var stored strings.Builder
	for _, kv := range all.Kvs {
		fmt.Fprintf(&stored, "%s %s\n", kv.Key, kv.Value)
	}
	meshtest.Contains(t, stored.String(), "/keys/ca", "office")
	master, err := os.ReadFile(east.Config.MasterKeyFile)
	meshtest.Must(t, err)
	for _, text := range []string{"PRIVATE KEY", string(master), meshtest.Token, private} {
		meshtest.Equal(t, "etcd holds "+text, strings.Contains(stored.String(), text), false)
	}

	large := strings.Repeat("x", 600<<10)
	office.Do(http.MethodPut, secret, large).OK()
	meshtest.Until(t, "the other broker has the new version", func() bool { return shop.Do(http.MethodGet, secret, "").Body == large })
	meshtest.Contains(t, shop.Do(http.MethodPut, "/v1/secrets/other", large).Fails(protocol.TooLarge).Hint, "storage_quota")
	shop.Do(http.MethodPost, "/v1/renew", "").OK()
	east.Do(http.MethodDelete, "/v1/admin/secrets/tls", "").OK()
	meshtest.Until(t, "there is room", func() bool { return shop.Do(http.MethodPut, "/v1/secrets/other", large).Succeeded() })
}

func TestAFullEtcdIsKeptForMachinesRecords(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	for _, key := range []string{"another", "user"} {
		_, err := etcd.Client().Put(t.Context(), key, strings.Repeat("x", 1<<20))
		meshtest.Must(t, err)
	}
	etcd.Compact() // which also brings its size up to date
	mesh := meshtest.New(t, meshtest.OnEtcd(t, etcd), func(c *broker.Config) { c.StorageQuota, c.Cluster.Etcd.Quota = 1<<20, 2<<20 })
	shop := mesh.Join("shop", nil)
	meshtest.Contains(t, shop.Do(http.MethodPut, "/v1/secrets/tls", "small").Fails(protocol.TooLarge).Message, "etcd")
	shop.Do(http.MethodPost, "/v1/renew", "").OK()
	mesh.Do(http.MethodPost, "/v1/admin/machines/shop/revoke", "").OK()
}

// nameServer gives every name the hosts of these addresses, always in one order.
func nameServer(t *testing.T, addresses ...string) string {
	socket, err := new(net.ListenConfig).ListenPacket(t.Context(), "udp", meshtest.FreeAddress(t))
	meshtest.Must(t, err)
	started := make(chan struct{})
	server := &dns.Server{PacketConn: socket, NotifyStartedFunc: func() { close(started) }, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply, question := new(dns.Msg).SetReply(query), query.Question[0]
		reply.Authoritative = true
		for _, address := range addresses {
			if host, _, _ := net.SplitHostPort(address); question.Qtype == dns.TypeA {
				reply.Answer = append(reply.Answer, &dns.A{Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.ParseIP(host)})
			}
		}
		_ = w.WriteMsg(reply)
	})}
	go func() { _ = server.ActivateAndServe() }()
	meshtest.Receive(t, "the name server starts", started)
	t.Cleanup(func() { meshtest.Must(t, server.Shutdown()) })
	return socket.LocalAddr().String()
}

func TestSidecarsSpreadAndMove(t *testing.T) {
	t.Parallel()
	const port, most = ":7400", 24 // so many choose alike once in millions of runs
	for _, way := range []string{"list", "name"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			_, east, west := two(t, func(c *broker.Config) {
				host, _, _ := net.SplitHostPort(c.Listen)
				c.Listen, c.Hostname, c.ShutdownGrace = host+port, host, protocol.Duration(meshtest.Patience)
			})
			finds := via(east.Config.Listen, west.Config.Listen)
			if way == "name" {
				names := nameServer(t, east.Config.Listen, west.Config.Listen)
				finds = func(c *sidecar.Config) { c.Nameserver, c.Broker = names, []string{"hub.qmesh.test" + port} }
			}
			joined := 0
			for ; slices.ContainsFunc(brokersOf(east.Socket), func(b localapi.Broker) bool { return b.Machines == 0 }); joined++ {
				meshtest.Equal(t, "all choose one broker", joined == most, false)
				east.Join(fmt.Sprint("m", joined), nil, finds)
			}
			east.Stop()
			for i := range joined {
				meshtest.Equal(t, "where the machine is once its broker has stopped", record(west.Socket, fmt.Sprint("m", i)).Broker, west.Config.Listen)
			}
		})
	}
}
