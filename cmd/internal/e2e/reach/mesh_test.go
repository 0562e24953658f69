package reach

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

// lines returns a function that reads the next line of an answer, and gives "" at its end.
func lines(t *testing.T, socket *meshtest.Socket, method, target string) func() string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), meshtest.Patience)
	t.Cleanup(cancel)
	resp, err := socket.Open(ctx, method, target, http.NoBody)
	meshtest.Must(t, err)
	t.Cleanup(func() { _ = resp.Body.Close() })
	scanner := bufio.NewScanner(resp.Body)
	return func() string {
		t.Helper()
		for scanner.Scan() && scanner.Text() == "" {
			continue
		}
		meshtest.Must(t, scanner.Err())
		return scanner.Text()
	}
}

func TestAFanOutStreamsPastASlowDevice(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	office, shop := meshtest.New(t).Pair(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-release:
			describe(w, r)
		case <-r.Context().Done():
		}
	})
	shop.Offer("odd", "printer", "print", meshtest.App(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte{0xff, 0}) }))
	shop.Offer("dead", "printer", "print", "http://"+meshtest.FreeAddress(t))
	shop.Offer("wordy", "printer", "print", meshtest.App(t, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write(make([]byte, protocol.MaxFanOutBody+1))
	}))
	next := lines(t, office.Socket, http.MethodPost, "/v1/all/@printer/print/7?a=b")
	meshtest.Contains(t, next()+next()+next(), `"device":"odd","status":200,"body_base64":"/wA=","request_id":`, "handler_unreachable", "too_large")
	meshtest.Contains(t, office.Do(http.MethodPost, "/v1/all/@printer/print", "", localapi.HeaderTimeout, "200ms").OK().Body, `"timeout"`, `"done":true`)
	close(release)
	slow := regexp.MustCompile(`\w{24}-2`).ReplaceAllString(next(), "ID-2")
	meshtest.Equal(t, "the slow line", slow, `{"machine":"shop","device":"front","status":200,"body":"/jobs/7?a=b from office","request_id":"ID-2"}`)
	meshtest.Equal(t, "the last line", next(), `{"done":true,"answered":2,"failed":2,"offline":0,"offline_machines":[]}`)
	meshtest.Equal(t, "what follows", next(), "")

	result := office.CLI("call", "--all", "@printer", "print")
	meshtest.Equal(t, "the exit status", result.Status, 1)
	meshtest.Contains(t, result.Stdout+result.Stderr, "/jobs from office", `"done":true`, "2 of 4 devices failed")
	shop.Offer("echo", "echo", "echo", meshtest.App(t, meshtest.Echo))
	result = office.CLI("call", "--all", "@echo", "echo", "-d", "hello")
	meshtest.Equal(t, "the exit status", result.Status, 0)
	meshtest.Contains(t, result.Stdout, `"body":"hello"`)

	office.Do(http.MethodPost, "/v1/all/shop/print", "").Fails(protocol.InvalidTarget)
	office.Do(http.MethodPost, "/v1/all/@none/print", "").Fails(protocol.DeviceTypeNotFound)
	office.Do(http.MethodPost, "/v1/all/@echo/echo", strings.Repeat("x", protocol.MaxFanOutBody+1)).Fails(protocol.TooLarge)
}

func manyDevices(count int, name, url string) tune {
	return func(c *sidecar.Config) {
		c.Devices = nil
		for i := range count {
			c.Devices = append(c.Devices, sidecar.Device{Name: fmt.Sprint(name, i), Type: "tag", Handlers: []sidecar.Handler{{Message: "ping", URL: url}}})
		}
	}
}

func TestAFanOutIsBoundedAndEndsWithItsCaller(t *testing.T) {
	t.Parallel()
	const devices, width = 300, 256
	var running, begun atomic.Int64
	url := meshtest.App(t, func(_ http.ResponseWriter, r *http.Request) {
		begun.Add(1)
		running.Add(1)
		<-r.Context().Done()
		running.Add(-1)
	})
	mesh := meshtest.New(t)
	office := mesh.Join("office", nil)
	mesh.Join("shop", nil, manyDevices(devices, "d", url))
	meshtest.Until(t, "all are online", func() bool { return len(discover(office.Socket, "")) == devices })
	conn := office.Dial()
	_, err := io.WriteString(conn, "POST /v1/all/@tag/ping HTTP/1.1\r\n\r\n")
	meshtest.Must(t, err)
	meshtest.Until(t, "the calls run", func() bool { return running.Load() >= width })
	meshtest.Must(t, conn.Close())
	meshtest.Until(t, "the calls are cancelled", func() bool { return running.Load() == 0 })
	meshtest.Equal(t, "the calls that began", begun.Load(), width)
}

func discover(socket *meshtest.Socket, query string) []localapi.MeshDevice {
	return meshtest.Decode[localapi.MeshDeviceList](socket.Do(http.MethodGet, "/v1/mesh/devices"+query, "")).Devices
}

func TestAMachineSeesOnlyWhatItMayCall(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t, func(c *broker.Config) {
		c.Roles = []broker.Role{{Name: "till", Submit: []string{"print"}}, {Name: "host", Provide: []string{"*"}}}
	})
	office, shop := mesh.Join("office", []string{"till"}), mesh.Join("shop", []string{"host"})
	next := lines(t, office.Socket, http.MethodGet, "/v1/events")
	meshtest.Contains(t, next()+next(), "event: state", `"state":"connected"`)
	mesh.Join("roleless", nil).Offer("other", "printer", "print", "")
	shop.Offer("safe", "safe", "open", "")
	shop.Do(http.MethodPut, "/v1/devices/front", `{"type":"printer","handlers":[{"message":"print"},{"message":"wipe"}]}`).OK()

	const front = `event: devicedata: {"machine":"shop","name":"front","type":"printer","messages":["print"],"available":%v}`
	meshtest.Equal(t, "the event", next()+next(), fmt.Sprintf(front, true))
	want := []localapi.MeshDevice{{Machine: "shop", Name: "front", Type: "printer", Messages: []string{"print"}}}
	meshtest.Equal(t, "the devices", discover(office.Socket, ""), want)
	meshtest.Equal(t, "the safes", len(discover(office.Socket, "?type=safe")), 0)
	meshtest.Equal(t, "the shop's view", len(discover(shop.Socket, "")), 0)
	var listed localapi.MeshDeviceList
	meshtest.Must(t, json.Unmarshal([]byte(office.CLI("device", "list", "--mesh", "--json").Stdout), &listed))
	meshtest.Equal(t, "the CLI's list", listed.Devices, want)

	for _, roles := range []string{``, `"host"`} {
		mesh.Do(http.MethodPut, "/v1/admin/machines/shop/roles", `{"roles":[`+roles+`]}`).OK()
		meshtest.Equal(t, "the event", next()+next(), fmt.Sprintf(front, roles != ""))
	}
	shop.Stop()
	meshtest.Equal(t, "the event", next()+next(), fmt.Sprintf(front, false))
}

func TestEventsFollowStateAndCertificate(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office := mesh.Pending("office")
	office.Do(http.MethodGet, "/v1/mesh/devices", "").Fails(protocol.NotApproved)
	next := lines(t, office.Socket, http.MethodGet, "/v1/events")
	await := func(name, part string) {
		t.Helper()
		for event, data := next(), next(); event != "event: "+name || !strings.Contains(data, part); event, data = next(), next() {
			meshtest.Contains(t, event, "event: ")
		}
	}
	await("state", `"pending"`)
	mesh.Approve("office")
	await("state", `"connected"`)
	office.Do(http.MethodPost, "/v1/renew", "").OK()
	await("certificate", office.Status().Fingerprint)
	office.Offer("own", "printer", "print", "")
	await("device", `"name":"own"`)
	mesh.Do(http.MethodPost, "/v1/admin/machines/office/revoke", "").OK()
	await("state", `"revoked"`)
}

func TestASlowListenerIsDroppedAndTold(t *testing.T) {
	t.Parallel()
	office := meshtest.New(t).Pending("office")
	slow, quick := lines(t, office.Socket, http.MethodGet, "/v1/events"), lines(t, office.Socket, http.MethodGet, "/v1/events")
	meshtest.Contains(t, slow()+slow(), "event: state")
	meshtest.Contains(t, quick()+quick(), "event: state")
	const devices, changes = 20, 250 // enough to fill the socket, and then the backlog
	for i := range changes {
		manyDevices(devices*(1-i%2), "d", "")(&office.Config)
		meshtest.Must(t, reload(t, office))
		for range devices {
			meshtest.Contains(t, quick()+quick(), "event: device")
		}
	}
	var last string
	for event := slow(); event != ""; event = slow() {
		last = event + slow()
	}
	meshtest.Contains(t, last, "event: dropped", "listen again")
}
