//go:build system

package releases

import (
	"errors"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// beforeSites is the last release that knows no labels.
const beforeSites meshtest.Release = "0428f09"

const scopedRoles = `roles: [{name: all, submit: ["*"], provide: ["*"], to: "site=$site"}, {name: far, submit: [print]}]` + "\n"

func label(hub *meshtest.Process, name, site string) {
	hub.T.Helper()
	hub.Do(http.MethodPut, "/v1/admin/machines/"+name+"/labels", `{"labels":{"site":"`+site+`"}}`).OK()
}

func TestNoSelectorReachesADaemonThatWouldIgnoreIt(t *testing.T) {
	for _, mix := range [][2]meshtest.Release{{beforeSites, meshtest.Current}, {meshtest.Current, beforeSites}} {
		hub := meshtest.NewBroker(t, short+roles).As(mix[0]).Start()
		m := join(t, hub, "shop", mix[1], "quic")
		refused := []string{"call @printer print", "call @printer print --all", "device list --mesh"}
		if mix[0] == beforeSites {
			refused = append(refused, "admin machine list", "admin machine revoke --yes")
		} else {
			refused = append(refused, "forward "+meshtest.FreeAddress(t)+" @printer print")
		}
		for _, args := range refused {
			result := m.CLI(append(strings.Fields(args), "--where", "site=nowhere")...)
			meshtest.Contains(t, result.Stderr, "knows no selectors")
			meshtest.Equal(t, "the exit status of "+args, result.Status, 1)
		}
		meshtest.Contains(t, m.CLI("call", "@printer", "print", "--all", "--require-all").Stderr, "too old to tell")

		client := &localapi.Client{Socket: m.Path}
		for _, size := range []int{1, 100 << 10} {
			_, err := client.Call(t.Context(), localapi.Request{Target: "@printer", Message: "print", Where: "site=nowhere", Body: make([]byte, size)})
			meshtest.Equal(t, "the Go client refuses", errors.Is(err, protocol.InvalidState), true)
		}
		meshtest.Must(t, client.Close())
		m.Call("@printer/print", "").OK()
	}
}

func TestAnOlderSidecarKeepsToItsScope(t *testing.T) {
	hub := meshtest.NewBroker(t, short+scopedRoles).Start()
	paris, lyon := join(t, hub, "paris", beforeSites, "quic"), join(t, hub, "lyon", beforeSites, "quic")
	label(hub, paris.name, "paris")
	label(hub, lyon.name, "lyon")
	paris.Call("lyon/print", "").Fails(protocol.NotAllowed)
	hub.Approve(paris.name, "all", "far")
	meshtest.Contains(t, paris.Do(http.MethodPost, "/v1/all/@printer/print", "").OK().Body, `"answered":2`)
	for range 4 {
		meshtest.Equal(t, "who prints", paris.Call("@printer/print", "").OK().Header.Get(localapi.HeaderFrom), "paris")
	}
}

func stop(p *meshtest.Process) {
	p.T.Helper()
	p.Signal(syscall.SIGTERM)
	p.Wait()
}

func TestAnOlderBrokerKeepsLabelsAndRefusesAScope(t *testing.T) {
	hub := meshtest.NewBroker(t, short+scopedRoles).Start()
	shop := join(t, hub, "shop", meshtest.Current, "quic")
	label(hub, "shop", "paris")
	stop(hub)
	hub.Configure(short + roles)
	hub.As(beforeSites).Spawn()
	meshtest.Equal(t, "the exit status", hub.Wait(), 78)
	meshtest.Contains(t, hub.Log.String(), "format version 2")

	stop(hub.As(meshtest.Current).Start())
	hub.As(beforeSites).Start()
	shop.Reaches(localapi.Connected)
	shop.Do(http.MethodPost, "/v1/renew", "").OK()
	upgrade(hub)
	meshtest.Equal(t, "the labels", hub.Machines()[0].Labels.String(), "site=paris")
}

func TestAnOlderBrokerNeverServesAClusterWithAScope(t *testing.T) {
	etcd := onEtcd(t)
	old, current := meshtest.NewBroker(t, short+etcd).As(beforeSites).Start(), meshtest.NewBroker(t, short+etcd).Start()
	tokens := func() string { return current.Do(http.MethodGet, "/v1/admin/provision-tokens", "").OK().Body }
	before := tokens()
	current.Configure(short + etcd + scopedRoles)
	config, err := os.ReadFile(current.ConfigFile())
	meshtest.Must(t, err)
	meshtest.Must(t, os.WriteFile(current.ConfigFile(), []byte(strings.Replace(string(config), meshtest.Token, "another-"+meshtest.Token, 1)), 0o600))
	current.Signal(syscall.SIGHUP)
	meshtest.Until(t, "the reload is refused", func() bool { return strings.Contains(current.Log.String(), "upgrade every broker first") })
	old.Do(http.MethodGet, "/v1/health", "").OK()
	meshtest.Equal(t, "the tokens after the refusal", tokens(), before)

	// One that stands still for longer than its lease is not seen, and meets the scope when it runs again.
	old.Signal(syscall.SIGSTOP)
	meshtest.Until(t, "the reload is taken", func() bool {
		current.Signal(syscall.SIGHUP)
		return strings.Contains(current.Log.String(), "reloaded the config")
	})
	old.Signal(syscall.SIGCONT)
	meshtest.Equal(t, "the older broker ends", old.Wait() != 0, true)
	meshtest.Contains(t, old.Log.String(), "need a newer qmesh-broker")
	old.Spawn()
	meshtest.Equal(t, "its exit status at a start", old.Wait(), 78)
}
