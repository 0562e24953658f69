//go:build system

package releases

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func onEachBuild(t *testing.T, test func(t *testing.T, build meshtest.Release)) {
	t.Helper()
	for _, build := range builds {
		t.Run(string(build), func(t *testing.T) { test(t, build) })
	}
}

func TestEverySidecarWorksWithEveryOtherThroughEveryBroker(t *testing.T) {
	onEachBuild(t, func(t *testing.T, build meshtest.Release) {
		hub := meshtest.NewBroker(t, short+roles).As(build).Start()
		machines := fleet(t, hub)
		allCall(t, machines)
		allShare(t, hub, machines, "first")
		for _, m := range machines {
			m.Do(http.MethodPost, "/v1/renew", "").OK()
		}
		allCall(t, machines)
		for _, m := range machines {
			hub.Do(http.MethodPost, "/v1/admin/machines/"+m.name+"/revoke", "").OK()
			m.Reaches(localapi.Revoked)
			m.Call("@printer/print", "").Fails(protocol.Revoked)
		}
	})
}

func TestEveryCLIWorksWithEveryDaemon(t *testing.T) {
	onEachBuild(t, func(t *testing.T, hubBuild meshtest.Release) {
		hub := meshtest.NewBroker(t, short+roles).As(hubBuild).Start()
		app := meshtest.App(t, meshtest.Echo)
		for _, sidecarBuild := range builds {
			for _, build := range builds {
				name := fmt.Sprint(sidecarBuild, "-by-", build)
				m := meshtest.NewSidecar(t, name, hub.Address, short).As(sidecarBuild).Start()
				cli(m.Socket, build, "up", strings.TrimSpace(cli(hub.Socket, build, "admin", "token", "create")))
				cli(hub.Socket, build, "admin", "machine", "approve", name, "--roles", "all,admin")
				m.Reaches(localapi.Connected)
				for _, step := range []struct{ args, want string }{
					{"status", "connected"},
					{"device add front --type printer --handle print=" + app, ""},
					{"device list --mesh", name},
					{"call " + name + " print -d hello", "hello"},
					{"call @printer print -d all --all", "all"},
					{"log append sales --doc " + name + " -d sold", ""},
					{"log read sales --json", name},
					{"secret put " + name + " -d 4711", ""},
					{"secret get " + name, "4711"},
					{"renew", ""},
					{"doctor", "approval"},
					{"admin machine list", name},
					{"admin machine show " + name, name},
				} {
					meshtest.Contains(t, cli(m.Socket, build, strings.Fields(step.args)...), step.want)
				}
				meshtest.Contains(t, cli(hub.Socket, build, "admin", "audit"), name)
				cli(hub.Socket, build, "admin", "backup", filepath.Join(m.Folder, "backup"))
				cli(hub.Socket, build, "admin", "machine", "revoke", name)
				m.Reaches(localapi.Revoked)
			}
		}
	})
}

func TestAFleetIsUpgradedInPlace(t *testing.T) {
	for _, release := range meshtest.Releases {
		hub := meshtest.NewBroker(t, short+roles).As(release).Start()
		machines := fleet(t, hub)
		allShare(t, hub, machines, "before")
		for i, daemon := range []*meshtest.Process{machines[0].Process, hub, machines[1].Process} {
			upgrade(daemon)
			allCall(t, machines)
			allShare(t, hub, machines, fmt.Sprint("step", i))
		}
	}
}

// onEtcd returns the settings of a broker in a new cluster.
func onEtcd(t *testing.T) string {
	var config broker.Config
	meshtest.OnEtcd(t, etcdtest.New(t, 1))(&config)
	e := config.Cluster.Etcd
	return fmt.Sprintf("master_key_file: %s\ncluster: {etcd: {endpoints: [%q], prefix: %q, ca_file: %q, cert_file: %q, key_file: %q}}\n",
		config.MasterKeyFile, e.Endpoints[0], e.Prefix, e.CAFile, e.CertFile, e.KeyFile)
}

func TestBrokersOfEveryBuildFormOneCluster(t *testing.T) {
	yaml := short + roles + onEtcd(t)
	for _, release := range meshtest.Releases {
		old, current := meshtest.NewBroker(t, yaml).As(release).Start(), meshtest.NewBroker(t, yaml).Start()
		machines := fleet(t, old, current)
		allCall(t, machines)
		allShare(t, old, machines, "mixed")
		upgrade(old)
		allCall(t, machines)
		allShare(t, current, machines, "upgraded")
	}
}
