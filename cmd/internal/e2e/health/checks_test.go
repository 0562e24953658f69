package health

import (
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func quickChecks(c *sidecar.Config) { c.HealthInterval = protocol.Duration(20 * time.Millisecond) }

// patient is an app whose /healthz fails while it is sick.
func patient(t *testing.T, sick *atomic.Bool) string {
	return meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/healthz" && sick.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
}

func offer(s *meshtest.Socket, name, url, health string) meshtest.Reply {
	device := localapi.Device{Type: "printer", Handlers: []localapi.Handler{{Message: "print", URL: url, Health: health}}}
	return s.Do(http.MethodPut, "/v1/devices/"+name, meshtest.JSON(device))
}

func word(healthy *bool) string {
	if healthy == nil {
		return "none"
	}
	return fmt.Sprint(*healthy)
}

// recorded returns the verdicts in a machine's record.
func recorded(mesh *meshtest.Mesh, machine string) string {
	var words []string
	for _, d := range meshtest.Decode[localapi.Machine](mesh.Do(http.MethodGet, "/v1/admin/machines/"+machine, "")).Devices {
		words = append(words, word(d.Healthy))
	}
	return strings.Join(words, " ")
}

func awaitRecord(t *testing.T, mesh *meshtest.Mesh, machine, want string) {
	t.Helper()
	meshtest.Until(t, "the record says "+want, func() bool { return recorded(mesh, machine) == want })
}

func whoPrints(office *meshtest.Machine) map[string]bool {
	who := make(map[string]bool)
	for range 8 {
		who[office.Call("@printer/print", "").Header.Get(localapi.HeaderFrom)] = true
	}
	return who
}

func TestASickDeviceIsPassedOverUntilItMends(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office, _ := mesh.Pair(meshtest.Echo)
	annex := mesh.Join("annex", nil, quickChecks, withMetrics(t))
	var sick atomic.Bool
	added := annex.CLI("device", "add", "back", "--type", "printer", "--handle", "print="+patient(t, &sick)+"/jobs", "--handle", "sign", "--health", "/healthz")
	meshtest.Contains(t, added.Stderr, "takes calls")
	awaitRecord(t, mesh, "annex", "true")
	meshtest.Equal(t, "a device with no check", recorded(mesh, "shop"), "none")
	meshtest.Equal(t, "who prints", len(whoPrints(office)), 2)

	sick.Store(true)
	awaitRecord(t, mesh, "annex", "false")
	meshtest.Until(t, "only the shop prints", func() bool { who := whoPrints(office); return len(who) == 1 && who["shop"] })
	office.Call("annex:back/print", "").OK()
	meshtest.Contains(t, office.Do(http.MethodPost, "/v1/all/@printer/print", "").OK().Body, `"answered":2`)
	meshtest.Contains(t, office.Do(http.MethodGet, "/v1/mesh/devices", "").OK().Body, `"healthy":false`)
	meshtest.Contains(t, office.CLI("device", "list", "--mesh").Stdout, "HEALTH", "unhealthy")
	meshtest.Contains(t, annex.CLI("device", "list").Stdout, "/healthz", "unhealthy")
	meshtest.Contains(t, mesh.CLI("admin", "machine", "show", "annex").Stdout, "back (printer, unhealthy)")
	doctor := annex.CLI("doctor")
	meshtest.Contains(t, doctor.Stdout, "health back print", "the status 503")
	meshtest.Equal(t, "the doctor's exit status", doctor.Status, 1)
	meshtest.Contains(t, meshtest.Scrape(t, annex.Config.MetricsListen), `qmesh_sidecar_devices{health="unhealthy"} 1`)
	logLine(t, annex.Log, "a device is unhealthy", "device=back", "503")

	sick.Store(false)
	awaitRecord(t, mesh, "annex", "true")
	meshtest.Until(t, "both print", func() bool { return len(whoPrints(office)) == 2 })
	logLine(t, annex.Log, "healthy again", "device=back")
}

func TestASickDeviceStaysSoOverARestartAndAPut(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	var sick atomic.Bool
	sick.Store(true)
	url := patient(t, &sick)
	shop := mesh.Join("shop", nil, quickChecks, func(c *sidecar.Config) {
		c.Devices = []sidecar.Device{{Name: "back", Type: "printer", Handlers: []sidecar.Handler{{Message: "print", URL: url, Health: "/healthz?a"}}}}
	})
	offer(shop.Socket, "front", url, "/healthz").OK()
	awaitRecord(t, mesh, "shop", "false false")

	shop.Stop()
	shop.Config.HealthInterval = protocol.Duration(time.Hour) // so this start cannot count three failures itself
	shop.Start().Reaches(localapi.Connected)
	meshtest.Equal(t, "after the restart", recorded(mesh, "shop"), "false false")
	offer(shop.Socket, "front", url+"/v2", "/healthz").OK()
	meshtest.Must(t, shop.Sidecar.Reload(t.Context(), shop.Config))
	meshtest.Equal(t, "after a PUT and a reload", recorded(mesh, "shop"), "false false")
	meshtest.Contains(t, shop.Call("@printer/print", "").Fails(protocol.HandlerUnreachable).Message, "health check")
	offer(shop.Socket, "front", url, "").OK()
	meshtest.Equal(t, "without the check", recorded(mesh, "shop"), "false none")

	shop.Stop()
	sick.Store(false)
	shop.Start()
	awaitRecord(t, mesh, "shop", "true none")
}

func TestATCPCheckConnects(t *testing.T) {
	t.Parallel()
	mesh, address := meshtest.New(t), meshtest.FreeAddress(t)
	shop := mesh.Join("shop", nil, quickChecks)
	offer(shop.Socket, "zebra", "tcp://"+address, "tcp").OK()
	awaitRecord(t, mesh, "shop", "false")
	listener, err := net.Listen("tcp", address)
	meshtest.Must(t, err)
	defer listener.Close()
	awaitRecord(t, mesh, "shop", "true")
}

func TestACheckReachesNoMoreThanACall(t *testing.T) {
	t.Parallel()
	mesh, forward := meshtest.New(t), meshtest.FreeAddress(t)
	shop := mesh.Join("shop", nil, quickChecks, func(c *sidecar.Config) {
		c.ContainerSocket = filepath.Join(filepath.Dir(c.Socket), "container.sock")
		c.Forwards = []sidecar.Forward{{Listen: forward, Target: "shop:a", Message: "print"}}
	})
	guest, path := meshtest.NewSocket(t, shop.Config.ContainerSocket), filepath.Join(meshtest.Folder(t), "app.sock")
	listener, err := net.Listen("unix", path)
	meshtest.Must(t, err)
	app := &http.Server{Handler: http.HandlerFunc(meshtest.Echo), ReadHeaderTimeout: meshtest.Patience}
	go func() { _ = app.Serve(listener) }()
	defer func() { meshtest.Must(t, app.Close()) }()

	offer(shop.Socket, "a", "unix://"+path, "/healthz?key=s3cret").OK()
	offer(guest, "b", "unix://"+path, "/healthz?key=s3cret").OK()
	offer(shop.Socket, "c", "http://"+forward, "tcp").OK()
	awaitRecord(t, mesh, "shop", "true false false")
	doctor := guest.Do(http.MethodGet, "/v1/doctor", "").OK().Body
	meshtest.Contains(t, doctor, "pass it over: the socket is served by a privileged user", "pass it over: that is one of the sidecar's own sockets")
	meshtest.Equal(t, "another's check", meshtest.Decode[localapi.DeviceList](guest.Do(http.MethodGet, "/v1/devices", "")).Devices[0].Handlers[0].Health, "hidden")
	meshtest.Equal(t, "the query shows", strings.Contains(doctor+shop.Log.String(), "s3cret"), false)
}

func TestABadCheckIsRefused(t *testing.T) {
	t.Parallel()
	shop, address := meshtest.New(t).Join("shop", nil), meshtest.FreeAddress(t)
	for _, c := range []struct{ url, health, cause string }{
		{"", "tcp", "no url"},
		{"tcp://" + address, "/healthz", "can only be tcp"},
		{"http://" + address, "healthz", "starts with /"},
		{"http://" + address, "http://" + address + "/healthz", "starts with /"},
		{"http://" + address, "/a HTTP/1.1\r\nB: c", "control character"},
		{"http://" + address, "/" + strings.Repeat("a", 2048), "longer than"},
	} {
		meshtest.Contains(t, offer(shop.Socket, "front", c.url, c.health).Fails(protocol.InvalidRequest).Message, "health", c.cause)
	}
	meshtest.Equal(t, "with nothing to check", shop.CLI("device", "add", "a", "--type", "b", "--handle", "c", "--health", "tcp").Status, 2)
	config := shop.Config
	config.HealthInterval = 1
	meshtest.Contains(t, fmt.Sprint(config.Validate()), "health_interval: ")
}

func TestEveryDeviceOfAFullMachineCanBeSick(t *testing.T) {
	t.Parallel()
	mesh, dead := meshtest.New(t), "http://"+meshtest.FreeAddress(t)
	shop := mesh.Join("shop", nil, func(c *sidecar.Config) {
		c.HealthInterval = protocol.Duration(200 * time.Millisecond)
		for i := range protocol.MaxDevices {
			handler := sidecar.Handler{Message: "print", URL: dead, Health: fmt.Sprint("/", i)}
			c.Devices = append(c.Devices, sidecar.Device{Name: fmt.Sprint("d", i), Type: "printer", Handlers: []sidecar.Handler{handler}})
		}
	})
	awaitRecord(t, mesh, "shop", strings.TrimSpace(strings.Repeat("false ", protocol.MaxDevices)))
	shop.Call("@printer/print", "").Fails(protocol.HandlerUnreachable)
}
