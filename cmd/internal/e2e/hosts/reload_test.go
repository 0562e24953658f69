// Package hosts tests the real daemons against what happens on a host: signals, crashes, damage and other users.
package hosts

import (
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

const (
	applied = "reloaded the config"
	refused = "the old settings stay"
)

// hangUp sends SIGHUP, and waits for the log to give one more of this verdict.
func hangUp(p *meshtest.Process, verdict string) {
	p.T.Helper()
	before := strings.Count(p.Log.String(), verdict)
	p.Signal(syscall.SIGHUP)
	meshtest.Until(p.T, verdict, func() bool { return strings.Count(p.Log.String(), verdict) > before })
}

func reload(p *meshtest.Process, yaml, verdict string) {
	p.T.Helper()
	p.Configure(yaml)
	hangUp(p, verdict)
}

func printer(t *testing.T, name string) string {
	return "devices: [{name: " + name + ", type: printer, handlers: [{message: print, url: '" + meshtest.App(t, meshtest.Echo) + "'}]}]"
}

func succeeds(from *meshtest.Process, address string) {
	from.T.Helper()
	meshtest.Until(from.T, "a call to "+address+" succeeds", func() bool { return from.Call(address, "").Succeeded() })
}

func TestReloadAppliesRoles(t *testing.T) {
	t.Parallel()
	broker := meshtest.NewBroker(t, "roles: [{name: till, submit: [print]}, {name: printer, provide: [print]}]").Start()
	office := broker.Join("office", "", "till")
	broker.Join("shop", printer(t, "front"), "printer")
	succeeds(office, "shop/print")

	reload(broker, "roles: [{name: till, submit: [weigh]}, {name: printer, provide: [print]}]", applied)
	office.Call("shop/print", "").Fails(protocol.NotAllowed)
	reload(broker, "roles: []\nkeepalive: 10", refused)
	office.Call("shop/print", "").Fails(protocol.NotAllowed)
	reload(broker, "keepalive: 5s", "some changes need a restart")
	office.Call("shop/print", "").Fails(protocol.NotAllowed)
	reload(broker, "roles: []", applied)
	office.Call("shop/print", "").OK()
}

func TestReloadAppliesTokens(t *testing.T) {
	t.Parallel()
	const next = "another-provisioning-token-0123456789"
	swapToken := func(p *meshtest.Process) {
		text, err := os.ReadFile(p.ConfigFile())
		meshtest.Must(t, err)
		meshtest.Must(t, os.WriteFile(p.ConfigFile(), []byte(strings.ReplaceAll(string(text), meshtest.Token, next)), 0o600))
		hangUp(p, applied)
	}
	broker := meshtest.NewBroker(t, "").Start()
	approved, waiting := broker.Join("office", ""), meshtest.NewSidecar(t, "waiting", broker.Address, "").Start()
	waiting.Reaches(localapi.Pending)
	swapToken(broker)
	waiting.Reaches(localapi.Revoked)
	meshtest.Equal(t, "the approved machine", approved.Status().State, localapi.Connected)

	late := meshtest.NewSidecar(t, "late", broker.Address, "").Start()
	meshtest.Until(t, "the old token is refused", func() bool { return strings.Contains(late.Status().LastError, "token") })
	swapToken(late)
	late.Reaches(localapi.Pending)
}

func TestReloadAppliesDevices(t *testing.T) {
	t.Parallel()
	shop := meshtest.NewBroker(t, "").Start().Join("shop", printer(t, "front"))
	shop.Offer("added", "printer", "print", meshtest.App(t, meshtest.Echo))
	reload(shop, printer(t, "back"), applied)
	shop.Call("shop:back/print", "").OK()
	shop.Call("shop:front/print", "").Fails(protocol.DeviceNotFound)
	reload(shop, printer(t, "'no name'"), refused)
	shop.Call("shop:back/print", "").OK()
	reload(shop, "", applied)
	devices := meshtest.Decode[localapi.DeviceList](shop.Do(http.MethodGet, "/v1/devices", "")).Devices
	meshtest.Equal(t, "the devices left", len(devices), 1)
	shop.Call("shop:added/print", "").OK()
}
