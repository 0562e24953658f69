package calls

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

// The timeout of an hour shows that no error waits for it.
func TestEachFaultHasItsOwnErrorAtOnce(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, func(c *broker.Config) {
		c.RequestTimeout = protocol.Duration(time.Hour)
		c.Roles = []broker.Role{{Name: "till", Submit: []string{"p*"}}, {Name: "printer", Provide: []string{"*"}}}
	})
	office, shop := mesh.Join("office", []string{"till"}), mesh.Join("shop", []string{"printer"})
	gone, waiting := mesh.Join("gone", []string{"printer"}), mesh.Pending("waiting")
	app := meshtest.App(t, meshtest.Echo)
	shop.Offer("front", "printer", "print", app)
	shop.Offer("back", "printer", "print", app)
	shop.Offer("dead", "plotter", "plot", "http://"+meshtest.FreeAddress(t))
	gone.Offer("front", "punch", "punch", app)
	gone.Stop()
	for _, c := range []struct {
		address string
		status  int
		code    protocol.Code
		names   string
	}{
		{"shop", 400, "invalid_request", "message type"}, {"shop/", 400, "invalid_request", "message type"},
		{"shop/a%20b", 400, "invalid_request", "message type"}, {"shop/%zz", 400, "invalid_request", "%zz"},
		{"@/print", 400, "invalid_target", "device type"}, {"shop:/print", 400, "invalid_target", "device name"},
		{"$system/print", 400, "invalid_target", "machine"}, {"shop:front/erase", 403, "not_allowed", "erase"},
		{"shop:side/print", 404, "device_not_found", "side"}, {"@scale/print", 404, "device_type_not_found", "scale"},
		{"shop:front/paint", 404, "unknown_message", "paint"}, {"shop/print", 409, "conflict", "print"},
		{"@plotter/plot", 502, "handler_unreachable", "dead"}, {"gone/punch", 503, "machine_offline", "gone"},
		{"@punch/punch", 503, "machine_offline", "punch"}, {"nobody/print", 503, "machine_offline", "nobody"},
		{"waiting/print", 503, "machine_offline", "waiting"},
	} {
		for _, size := range []int{1, 40 << 10} {
			reply := office.Call(c.address, strings.Repeat("x", size))
			meshtest.Contains(t, reply.Fails(c.code).Message, c.names)
			meshtest.Equal(t, c.address, reply.Status, c.status)
		}
	}
	office.Do(http.MethodGet, "/v1/nothing", "").Fails(protocol.NotFound)
	office.Do(http.MethodPost, "/v1/status", "").Fails(protocol.InvalidRequest)
	office.Call("@printer/print", "", localapi.HeaderRole, "printer").Fails(protocol.NotAllowed)
	waiting.Call("@printer/print", "").Fails(protocol.NotApproved)
	mesh.Do(http.MethodPost, "/v1/admin/machines/office/revoke", "").OK()
	office.Reaches(localapi.Revoked)
	office.Call("@printer/print", "").Fails(protocol.Revoked)
	mesh.Stop()
	shop.Reaches(localapi.Connecting)
	shop.Call("@printer/print", "").Fails(protocol.BrokerUnreachable)
}

func TestTheRoleIsTheCallersOrTheDefaultOrTheFirstThatMay(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, func(c *broker.Config) {
		printing := []string{"print"}
		c.Roles = []broker.Role{{Name: "audit", Provide: printing}, {Name: "clerk", Submit: printing}, {Name: "till", Submit: printing}}
	})
	roles := []string{"audit", "clerk", "till"}
	plain, preset := mesh.Join("plain", roles), mesh.Join("preset", roles, func(c *sidecar.Config) { c.DefaultRole = "till" })
	plain.Offer("front", "printer", "print", meshtest.App(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, strings.Join(r.Header.Values(localapi.HeaderRole), ","))
	}))
	meshtest.Equal(t, "with none", plain.Call("@printer/print", "").OK().Body, "clerk")
	meshtest.Equal(t, "with a default", preset.Call("@printer/print", "").OK().Body, "till")
	meshtest.Equal(t, "with a header", preset.Call("@printer/print", "", localapi.HeaderRole, "clerk").OK().Body, "clerk")
	meshtest.Contains(t, plain.Call("@printer/print", "", localapi.HeaderRole, "a b").Fails(protocol.InvalidRequest).Message, "role")
}

func TestAnAppsOwnErrorPassesUntouched(t *testing.T) {
	t.Parallel()
	office, _ := meshtest.New(t).Pair(func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(r.URL.RawQuery)
		http.Error(w, "the app's own", status)
	})
	for _, status := range []int{401, 404, 500, 502, 503, 504} {
		reply := office.Call("@printer/print?"+strconv.Itoa(status), "")
		if reply.Status != status || reply.Code() != "" || reply.Body != "the app's own\n" {
			t.Errorf("for %d: got %+v", status, reply)
		}
	}
}

func TestAMalformedRequestReachesNoHandler(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const line = "POST /v1/to/@printer/print HTTP/1.1\r\n"
	for _, request := range []string{
		"nonsense\r\n\r\n", "GET /v1/to/@printer/print HTTP/2.0\r\n\r\n", "GET /v1/to/@printer/print/a b HTTP/1.1\r\n\r\n",
		line + "A : b\r\n\r\n", line + "A: b\r\n folded\r\n\r\n", line + "A: b\rQmesh-From: bank\r\n\r\n",
		line + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", line + "Content-Length: 5\r\n" + chunked + "\r\n0\r\n\r\n",
		line + "Qmesh-Timeout: 5\r\n\r\n", line + "Qmesh-Timeout: 0\r\n\r\n", line + "Qmesh-Timeout: -1s\r\n\r\n",
	} {
		t.Logf("%q", request)
		r.caller().send(request).fails(protocol.InvalidRequest)
	}
	large := r.office.Call("@printer/print", "", "Long", strings.Repeat("v", protocol.MaxHeadSize))
	meshtest.Contains(t, large.Fails(protocol.TooLarge).Message, "64KiB")
	meshtest.Equal(t, "the status", large.Status, 413)
	r.nothingElseArrived()
}

func TestABodyThatBreaksOffNeverLooksWhole(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		r := newRig(t, transport)
		caller, handler := r.begin("POST", chunked+"\r\n1\r\na\r\n")
		handler.expect("1\r\na\r\n")
		caller.send("nonsense\r\n").fails(protocol.InvalidRequest)
		meshtest.Equal(t, "what follows at the handler", handler.ends(), "")

		for _, framing := range []string{chunked, "Content-Length: 99999\r\n"} {
			caller, handler = r.begin("GET", "\r\n")
			handler.send("HTTP/1.1 200 OK\r\n" + framing + "\r\n1\r\na\r\n")
			caller.head()
			caller.expect("1\r\na\r\n")
			meshtest.Must(t, handler.Close())
			meshtest.Equal(t, "what follows at the caller", caller.ends(), "")
		}
	})
}
