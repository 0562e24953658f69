package sites

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestAScopeKeepsATillToItsShop(t *testing.T) {
	t.Parallel()
	f := newFleet(t, shopRoles)
	till, printer := f.shop("paris")
	_, other := f.shop("lyon")
	meshtest.Equal(t, "who prints", answering(till), "paris-printer")
	meshtest.Equal(t, "what the handler is told", till.Call("@printer/print", "", localapi.HeaderSite, "lyon").OK().Body, "paris till")
	meshtest.Equal(t, "what it sees", discovered(till, ""), "paris-printer")
	till.Call("lyon-printer/print", "").Fails(protocol.NotAllowed)
	meshtest.Contains(t, f.explain("paris-till", "lyon-printer", "print").Reason, `"till"`, "site=$site", "site=paris", "site=lyon")
	if refusal := till.Call("@printer/print", "", localapi.HeaderWhere, "site=lyon").Fails(protocol.NotAllowed); strings.Contains(refusal.Message, "lyon-printer") {
		t.Errorf("the refusal names a machine outside the scope: %s", refusal.Message)
	}

	f.switchOff(other)
	till.Call("lyon-printer/print", "").Fails(protocol.NotAllowed)
	_, last := lines(t, till.Do(http.MethodPost, "/v1/all/@printer/print", ""))
	meshtest.Equal(t, "the offline machines that it hears of", last.OfflineMachines, []string{})
	f.switchOff(printer)
	till.Call("@printer/print", "").Fails(protocol.MachineOffline)

	f.add("stray-till", "", "till").Call("@printer/print", "").Fails(protocol.NotAllowed)
}

func TestCallsToATypeStayInASiteThatHasOne(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	till, office := f.add("till", "site=paris", ""), f.add("office", "", "")
	f.addPrinter("lyon", "site=lyon", "")
	spare := f.addPrinter("spare", "", "")
	meshtest.Equal(t, "with none in its site", answering(till), "lyon spare")
	meshtest.Equal(t, "the site of a machine with none", office.Call("lyon/print", "").OK().Body, " ")

	// The routes that the till has cached must go, though the printer that changes is offline.
	f.switchOff(spare)
	meshtest.Equal(t, "with one offline elsewhere", answering(till), "lyon")
	f.label("spare", "site=paris")
	meshtest.Until(t, "calls stay in the site", func() bool { return till.Call("@printer/print", "").Code() == protocol.MachineOffline })
	meshtest.Equal(t, "with a selector", answering(till, localapi.HeaderWhere, "site!=$site"), "lyon")
	till.Call("lyon/print", "").OK()

	spare.Start().Reaches(localapi.Connected)
	meshtest.Equal(t, "with one in its site", answering(till), "spare")
	answered, _ := lines(t, till.Do(http.MethodPost, "/v1/all/@printer/print", ""))
	meshtest.Equal(t, "a fan-out", answered, "lyon spare")
	office.Call("@printer/print", "", localapi.HeaderWhere, "site!=$site").Fails(protocol.DeviceTypeNotFound)
}

func TestEachReceiverGetsTheFirstRoleThatAllowsIt(t *testing.T) {
	t.Parallel()
	f := newFleet(t, shopRoles)
	f.addPrinter("paris", "site=paris", "printer")
	f.addPrinter("lyon", "site=lyon", "printer")
	manager := f.add("manager", "site=paris", "till office")
	meshtest.Equal(t, "at home", manager.Call("paris/print", "").OK().Body, "paris till")
	meshtest.Equal(t, "elsewhere", manager.Call("lyon/print", "").OK().Body, "paris office")
	meshtest.Equal(t, "any printer", answering(manager, localapi.HeaderWhere, "site"), "lyon paris")
	meshtest.Contains(t, manager.Do(http.MethodPost, "/v1/all/@printer/print", "").OK().Body, "paris till", "paris office", `"answered":2`)
	manager.Call("lyon/print", "", localapi.HeaderRole, "till").Fails(protocol.NotAllowed)
}

func TestASelectorNarrowsEveryKindOfCall(t *testing.T) {
	t.Parallel()
	f, forward := newFleet(t), meshtest.FreeAddress(t)
	office := f.add("office", "", "", func(c *sidecar.Config) {
		c.Forwards = []sidecar.Forward{{Listen: forward, Target: "@printer", Message: "print", Where: "Site=Lyon"}}
	})
	f.addPrinter("paris", "site=paris", "")
	f.addPrinter("lyon", "site=lyon", "")
	off := f.addPrinter("lyon-2", "site=lyon", "")
	off.Offer("back", "printer", "print", f.app)
	f.switchOff(off)

	meshtest.Equal(t, "the echo", office.Call("@printer/print", "", localapi.HeaderWhere, " Site=Lyon ").OK().Header.Get(localapi.HeaderWhere), "site=lyon")
	meshtest.Equal(t, "two selectors", answering(office, localapi.HeaderWhere, "site", localapi.HeaderWhere, "site!=lyon"), "paris")
	meshtest.Equal(t, "discovery", discovered(office, "?where=site%3Dlyon"), "lyon")
	office.Call("paris/print", "", localapi.HeaderWhere, "site=lyon").Fails(protocol.DeviceNotFound)
	for _, wrong := range []string{"", "site==", "site,"} {
		office.Call("@printer/print", "", localapi.HeaderWhere, wrong).Fails(protocol.InvalidRequest)
		office.Do(http.MethodGet, "/v1/mesh/devices?where="+wrong, "").Fails(protocol.InvalidRequest)
	}

	for range 4 {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+forward, nil)
		meshtest.Must(t, err)
		req.Close, req.Header[localapi.HeaderWhere] = true, []string{"site=paris"}
		resp, err := http.DefaultTransport.RoundTrip(req)
		meshtest.Must(t, err)
		meshtest.Must(t, resp.Body.Close())
		meshtest.Equal(t, "where the forward leads", resp.Header.Get(localapi.HeaderFrom), "lyon")
	}

	client := &localapi.Client{Socket: office.Path}
	defer client.Close()
	call := localapi.Request{Target: "@printer", Message: "print", Where: "site=lyon"}
	for _, size := range []int{1, 100 << 10} {
		call.Body = make([]byte, size)
		answer, err := client.Call(t.Context(), call)
		meshtest.Must(t, err)
		meshtest.Equal(t, "who answers the Go client", answer.Header.Get(localapi.HeaderFrom), "lyon")
	}
	last, err := client.FanOut(t.Context(), call, func(localapi.Result) bool { return true })
	meshtest.Must(t, err)
	meshtest.Equal(t, "the last line", last, localapi.Summary{
		Tally: localapi.Tally{Done: true, Answered: 1}, Offline: 2, OfflineMachines: []string{"lyon-2"}, Where: "site=lyon",
	})
	devices, err := client.Devices(t.Context(), "printer", "site=paris")
	meshtest.Must(t, err)
	meshtest.Equal(t, "the devices that it lists", len(devices), 1)
}

func TestAChangeOfLabelCutsAnOpenStream(t *testing.T) {
	t.Parallel()
	for _, moved := range []string{"paris-till", "paris-printer"} {
		f := newFleet(t, shopRoles)
		f.app = meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		})
		till, _ := f.shop("paris")
		stream, err := till.Open(t.Context(), http.MethodGet, "/v1/to/@printer/print", nil)
		meshtest.Must(t, err)
		f.label(moved, "site=lyon")
		_, err = io.ReadAll(stream.Body)
		meshtest.Equal(t, "the stream is cut", errors.Is(err, io.ErrUnexpectedEOF), true)
		meshtest.Must(t, stream.Body.Close())
	}
}

func TestAScopedRoleNamesItsLogsAndSecrets(t *testing.T) {
	t.Parallel()
	f := newFleet(t, func(c *broker.Config) {
		c.Roles = []broker.Role{{Name: "all", Submit: []string{"*", "s*", "secret/pin-$site"}, Provide: []string{"*"}, To: "site=$site"}}
	})
	a, ab, stray := f.add("a", "site=a", "all"), f.addPrinter("a-b", "site=a-b", "all"), f.add("stray", "", "all")
	ab.Call("a-b/print", "").OK()
	a.Do(http.MethodPut, "/v1/secrets/pin-a", "4711").OK()
	for _, name := range []string{"pin-a-b", "pin-", "other"} {
		a.Do(http.MethodPut, "/v1/secrets/"+name, "4711").Fails(protocol.NotAllowed)
		stray.Do(http.MethodPut, "/v1/secrets/"+name, "4711").Fails(protocol.NotAllowed)
	}
	a.Do(http.MethodGet, "/v1/logs/sales/changes", "").Fails(protocol.NotAllowed)
}
