package calls

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

// unixApp serves a handler on a Unix socket, until it is stopped or the test ends.
func unixApp(t testing.TB, path string, handler http.HandlerFunc) (stop func()) {
	t.Helper()
	listener, err := net.Listen("unix", path)
	meshtest.Must(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler}}
	server.Start()
	stop = func() {
		server.CloseClientConnections()
		server.Close()
	}
	t.Cleanup(stop)
	return stop
}

func TestARequestThatWasWrittenIsNeverSentAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.shop.Offer("back", "printer", "print", "http://"+r.listener.Addr().String()+"/jobs")
	for _, answer := range []string{"", "nonsense\r\n\r\n", "HTTP/1.1 200 OK\r\nContent-", "HTTP/1.1 101 Switching Protocols\r\n\r\n"} {
		caller, handler := r.begin("GET", "\r\n")
		meshtest.Must(t, handler.send(answer).Close())
		caller.fails(protocol.HandlerFailed)
	}
	r.nothingElseArrived()
}

// net/http's client would send this GET again.
func TestARequestIsNotSentAgainWhenAKeptConnectionDiesUnderIt(t *testing.T) {
	t.Parallel()
	var runs atomic.Int32
	office, _ := meshtest.New(t).Pair(func(_ http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			runs.Add(1)
			panic(http.ErrAbortHandler)
		}
	})
	office.Call("@printer/print", "").OK()
	office.Do(http.MethodGet, "/v1/to/@printer/print", "").Fails(protocol.HandlerFailed)
	meshtest.Equal(t, "the runs", runs.Load(), 1)
}

func TestACallSucceedsAfterTheAppClosedAnIdleConnection(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, farewell := range []string{"", "HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n", ""} {
		caller, handler := r.begin("POST", "Content-Length: 2\r\n\r\nhi")
		handler.expect("hi").send("HTTP/1.1 204 No Content\r\n\r\n")
		meshtest.Contains(t, caller.head(), " 204 ")
		meshtest.Must(t, handler.send(farewell).Close())
	}
}

func TestAReplyThatIsLostGivesOutcomeUnknown(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		r := newRig(t, transport, func(c *sidecar.Config) { c.ShutdownGrace = 0 })
		caller, handler := r.begin("POST", "\r\n")
		r.mesh.Join("spare", nil, transport).Offer("front", "printer", "print", "http://"+r.listener.Addr().String()+"/jobs")
		r.shop.Stop()
		caller.fails(protocol.OutcomeUnknown)
		handler.ends()
		r.nothingElseArrived()

		caller, handler = r.begin("POST", "\r\n")
		r.mesh.Stop()
		caller.fails(protocol.OutcomeUnknown)
		handler.ends()
	})
}

func TestOneOfThreeHandlersDiesAndReturns(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		mesh, folder, held := meshtest.New(t), meshtest.Folder(t), make(chan struct{})
		office := mesh.Join("office", nil, transport)
		handler := func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/hold" {
				meshtest.Echo(w, r)
				return
			}
			_, _ = io.Copy(io.Discard, r.Body)
			close(held)
			<-r.Context().Done()
			panic(http.ErrAbortHandler)
		}
		var stopLast func()
		for _, name := range []string{"a", "b", "c"} {
			stopLast = unixApp(t, filepath.Join(folder, name), handler)
			mesh.Join(name, nil, transport).Offer("front", "printer", "print", "unix://"+filepath.Join(folder, name))
		}
		answering := func() map[string]bool {
			seen := make(map[string]bool)
			for _, size := range []int{1, 1, 1, 100 << 10, 100 << 10, 100 << 10, 3 << 20, 3 << 20, 3 << 20} {
				body := noise(size)
				reply := office.Call("@printer/print", body).OK()
				meshtest.Equal(t, "the answer is intact", reply.Body == body, true)
				seen[reply.Header.Get(localapi.HeaderFrom)] = true
			}
			return seen
		}
		all := map[string]bool{"a": true, "b": true, "c": true}
		meshtest.Equal(t, "who answers", answering(), all)
		inFlight := later(office.Socket, "c/print/hold", "")
		meshtest.Receive(t, "the call arrives", held)
		stopLast()
		meshtest.Receive(t, "the call ends", inFlight).Fails(protocol.HandlerFailed)
		meshtest.Equal(t, "who answers", answering(), map[string]bool{"a": true, "b": true})
		unixApp(t, filepath.Join(folder, "c"), handler)
		meshtest.Equal(t, "who answers", answering(), all)
	})
}
