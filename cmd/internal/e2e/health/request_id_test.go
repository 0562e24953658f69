package health

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func idOf(t *testing.T, header http.Header) string {
	t.Helper()
	ids := header.Values(localapi.HeaderRequestID)
	if len(ids) != 1 || len(ids[0]) != 2*protocol.RequestIDSize {
		t.Fatalf("want one request ID, got %q", ids)
	}
	return ids[0]
}

// breaksOff tells its request ID through a channel, since it gives no answer.
func breaksOff(t *testing.T, shop *meshtest.Machine) <-chan string {
	seen := make(chan string, 1)
	shop.Offer("scale", "scale", "weigh", meshtest.App(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		seen <- r.Header.Get(localapi.HeaderRequestID)
		panic(http.ErrAbortHandler)
	}))
	return seen
}

func TestTheCallerGetsTheHandlersRequestID(t *testing.T) {
	t.Parallel()
	office, shop := meshtest.New(t).Pair(tellID)
	seen := breaksOff(t, shop)
	answer := office.Call("shop/print", "", localapi.HeaderRequestID, "the-caller's-own").OK()
	meshtest.Equal(t, "over HTTP", idOf(t, answer.Header), answer.Body)
	failed := office.Call("shop/weigh", "")
	failed.Fails(protocol.HandlerFailed)
	meshtest.Equal(t, "of an error", idOf(t, failed.Header), <-seen)
	for _, early := range []meshtest.Reply{
		office.Call("nobody/print", ""), office.Call("a:b:c/print", ""), office.Call("shop/print", "", localapi.HeaderToken, "wrong"),
		office.Do(http.MethodPost, "/v1/all/@none/print", ""), office.Do(http.MethodPost, "/v1/tcp/shop/print", ""),
	} {
		idOf(t, early.Header)
	}

	client := &localapi.Client{Socket: office.Path}
	defer client.Close()
	for _, size := range []int{1, 100 << 10} { // in a frame, and over HTTP
		resp, err := client.Call(t.Context(), localapi.Request{Target: "shop", Message: "print", Body: make([]byte, size)})
		meshtest.Must(t, err)
		meshtest.Equal(t, "in the Go client", idOf(t, resp.Header), string(resp.Body))
		_, err = client.Call(t.Context(), localapi.Request{Target: "shop", Message: "weigh", Body: make([]byte, size)})
		failure, _ := errors.AsType[*localapi.Error](err)
		meshtest.Equal(t, "of its error", failure.RequestID, <-seen)
	}

	meshtest.Contains(t, office.CLI("call", "shop", "weigh").Stderr, "\nrequest ID: "+<-seen+"\n")
	refused := office.CLI("call", "shop", "print", "/fail")
	meshtest.Contains(t, refused.Stderr, "500", "\nrequest ID: "+refused.Stdout+"\n")
}

func TestEachDeviceOfAFanOutHasARequestID(t *testing.T) {
	t.Parallel()
	office, shop := meshtest.New(t).Pair(tellID)
	shop.Offer("back", "printer", "print", meshtest.App(t, tellID))
	all := office.Do(http.MethodPost, "/v1/all/@printer/print", "").OK()
	id := idOf(t, all.Header)
	for _, own := range []string{id + "-1", id + "-2"} {
		meshtest.Contains(t, all.Body, `"body":"`+own+`","request_id":"`+own+`"`)
	}
	seen := breaksOff(t, shop)
	for result, err := range (&localapi.Client{Socket: office.Path}).All(t.Context(), localapi.Request{Target: "@scale", Message: "weigh"}) {
		meshtest.Must(t, err)
		meshtest.Equal(t, "of a device that failed", result.Error.RequestID, <-seen)
	}
}

func TestAForwardGivesTheRequestID(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	configured, byCLI, raw := meshtest.FreeAddress(t), meshtest.FreeAddress(t), meshtest.FreeAddress(t)
	office := mesh.Join("office", nil, func(c *sidecar.Config) {
		c.Forwards = []sidecar.Forward{{Listen: configured, Target: "office", Message: "print"}, {Listen: raw, Target: "nobody", Message: "raw", Mode: "tcp"}}
	})
	office.Offer("front", "printer", "print", meshtest.App(t, tellID))
	forwarder, log := exec.Command(meshtest.Binary(t, "qmesh"), "--socket", office.Path, "forward", byCLI, "office", "print"), meshtest.NewLog(t, "forward")
	forwarder.Stderr = log
	meshtest.Must(t, forwarder.Start())
	defer func() { _, _ = forwarder.Process.Kill(), forwarder.Wait() }()
	logLine(t, log, "Forwarding")

	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	get := func(address string) (id, body string) {
		resp, err := client.Get("http://" + address)
		meshtest.Must(t, err)
		defer resp.Body.Close()
		text, err := io.ReadAll(resp.Body)
		meshtest.Must(t, err)
		return idOf(t, resp.Header), string(text)
	}
	for _, address := range []string{configured, byCLI} {
		id, body := get(address)
		meshtest.Equal(t, "of an answer", id, body)
	}
	office.Do(http.MethodDelete, "/v1/devices/front", "").OK()
	for _, address := range []string{configured, byCLI} {
		id, _ := get(address)
		logLine(t, office.Log, "made a call", "request_id="+id, "outcome=unknown_message")
	}

	conn, err := net.Dial("tcp", raw)
	if err == nil { // the reset may come first
		defer conn.Close()
	}
	_, id, _ := strings.Cut(logLine(t, office.Log, "a forwarded connection failed"), "request_id=")
	logLine(t, office.Log, "made a call", "request_id="+strings.TrimSpace(id)+" to=nobody")
}
