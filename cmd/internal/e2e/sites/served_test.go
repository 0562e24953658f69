package sites

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// servePrinter runs a printer's app. It and its end return once the broker knows.
func (f *fleet) servePrinter(m *meshtest.Machine) (end func()) {
	client, ended := &localapi.Client{Socket: m.Path}, make(chan struct{})
	ctx, cancel := context.WithCancel(f.T.Context())
	go func() {
		defer close(ended)
		defer client.Close()
		device := localapi.Device{Name: "front", Type: "printer", Handlers: []localapi.Handler{{Message: "print"}}}
		_ = client.Serve(ctx, device, http.HandlerFunc(meshtest.Echo)) // it ends with ctx
	}()
	f.T.Cleanup(func() { cancel(); <-ended })
	meshtest.Until(f.T, "the printer is there", func() bool { return len(f.record(m.Config.Name).Devices) == 1 })
	return func() {
		cancel()
		meshtest.Until(f.T, "the printer has gone", func() bool { return len(f.record(m.Config.Name).Devices) == 0 })
	}
}

func printsIn(t *testing.T, till *meshtest.Machine, want string) {
	t.Helper()
	meshtest.Until(t, want+" prints", func() bool { return till.Call("@printer/print", "").Header.Get(localapi.HeaderFrom) == want })
}

func TestAReceiptStaysInItsShopWhenThePrintersAppEnds(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	till, printer := f.add("paris-till", "site=paris", ""), f.add("paris-printer", "site=paris", "")
	f.addPrinter("lyon-printer", "site=lyon", "")
	printsIn(t, till, "lyon-printer")
	end := f.servePrinter(printer)
	printsIn(t, till, "paris-printer")
	missed := func(want string) {
		t.Helper()
		answered, last := lines(t, till.Do(http.MethodPost, "/v1/all/@printer/print", ""))
		meshtest.Equal(t, "who answered", answered, "lyon-printer")
		meshtest.Equal(t, "who is offline", strings.Join(last.OfflineMachines, " "), want)
	}

	end()
	meshtest.Contains(t, till.Call("@printer/print", "").Fails(protocol.MachineOffline).Message, "paris-printer:front", "not running")
	meshtest.Equal(t, "discovered", discovered(till, ""), "lyon-printer")
	missed("paris-printer")
	f.switchOff(printer)
	till.Call("@printer/print", "").Fails(protocol.MachineOffline)
	missed("paris-printer")
	printer.Start().Reaches(localapi.Connected)
	till.Call("@printer/print", "").Fails(protocol.MachineOffline)

	f.label("paris-printer", "site=lille")
	printsIn(t, till, "lyon-printer")
	f.label("paris-printer", "site=paris")
	meshtest.Until(t, "the route to lyon is withdrawn", func() bool { return strings.Contains(till.Call("@printer/print", "").Body, "not running") })

	end = f.servePrinter(printer)
	printsIn(t, till, "paris-printer")
	_, last := lines(t, till.Do(http.MethodPost, "/v1/all/@printer/print", ""))
	meshtest.Equal(t, "offline once it is back", last.Offline, 0)
	end()

	printer.Offer("front", "printer", "print", f.app)
	printer.Do(http.MethodDelete, "/v1/devices/front", "").OK()
	printsIn(t, till, "lyon-printer")
	missed("")
}

func TestAServedDeviceWithNoSiteLeavesNoTrace(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	till := f.add("till", "", "")
	f.servePrinter(f.add("printer", "", ""))()
	till.Call("@printer/print", "").Fails(protocol.DeviceTypeNotFound)
}
