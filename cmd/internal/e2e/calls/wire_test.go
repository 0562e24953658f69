package calls

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/sidecar"
)

// wire is one end of a connection on which the test plays an app, byte by byte.
type wire struct {
	t *testing.T
	net.Conn
	in *bufio.Reader
}

func newWire(t *testing.T, conn net.Conn) *wire {
	t.Cleanup(func() { _ = conn.Close() })
	meshtest.Must(t, conn.SetDeadline(time.Now().Add(meshtest.Patience)))
	return &wire{t: t, Conn: conn, in: bufio.NewReader(conn)}
}

func (w *wire) send(text string) *wire {
	w.t.Helper()
	_, err := io.WriteString(w.Conn, text)
	meshtest.Must(w.t, err)
	return w
}

func (w *wire) expect(text string) *wire {
	w.t.Helper()
	got := make([]byte, len(text))
	if n, err := io.ReadFull(w.in, got); err != nil || withAnyID(string(got)) != text {
		w.t.Fatalf("got %.400q (%v), want %.400q", got[:n], err, text)
	}
	return w
}

// anyID is as long as a request's random one, for which it stands.
const anyID = "Qmesh-Request-Id: 000000000000000000000000\r\n"

var requestID = regexp.MustCompile(`Qmesh-Request-Id: \w{24}\r\n`)

func withAnyID(text string) string { return requestID.ReplaceAllString(text, anyID) }

// head reads up to the empty line.
func (w *wire) head() string {
	w.t.Helper()
	var head string
	for !strings.HasSuffix(head, "\r\n\r\n") {
		line, err := w.in.ReadString('\n')
		if head += line; err != nil {
			w.t.Fatalf("%v after %q", err, head)
		}
	}
	return withAnyID(head)
}

// ends waits until the peer closes or resets, and returns what it sent before.
func (w *wire) ends() string {
	w.t.Helper()
	rest, err := io.ReadAll(w.in)
	if timeout, ok := err.(net.Error); ok && timeout.Timeout() { //nolint:errorlint // a read's error is not wrapped
		w.t.Fatalf("the connection stays open after %.200q", rest)
	}
	return withAnyID(string(rest))
}

// fails expects an error of the mesh, with no interim response before it.
func (w *wire) fails(code protocol.Code) {
	w.t.Helper()
	resp, err := http.ReadResponse(w.in, nil)
	meshtest.Must(w.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != code.Status() || resp.Header.Get(localapi.HeaderError) != string(code) {
		w.t.Fatalf("want %s; got %s, error %v: %s", code, resp.Status, err, body)
	}
}

// rig is two machines, with the test as the caller on one and as the handler of "@printer/print" on the other.
type rig struct {
	t            *testing.T
	mesh         *meshtest.Mesh
	office, shop *meshtest.Machine
	listener     *net.TCPListener
}

// The mesh's own headers, as a rig's handler and its caller get them.
var (
	toHandler = "Qmesh-App: " + host.UserName(uint32(os.Geteuid())) + "\r\n" +
		"Qmesh-From: office\r\nQmesh-Role: \r\nQmesh-Device: front\r\nQmesh-Message: print\r\n" + anyID
	toCaller = "Qmesh-From: shop\r\nQmesh-Device: front\r\n" + anyID
)

func newRig(t *testing.T, tune ...func(*sidecar.Config)) *rig {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	meshtest.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	r := &rig{t: t, mesh: meshtest.New(t), listener: listener}
	r.office, r.shop = r.mesh.Join("office", nil, tune...), r.mesh.Join("shop", nil, tune...)
	r.shop.Offer("front", "printer", "print", "http://"+listener.Addr().String()+"/jobs")
	return r
}

func (r *rig) host() string { return "Host: " + r.listener.Addr().String() + "\r\n" }

func (r *rig) caller() *wire { return newWire(r.t, r.office.Dial()) }

func (r *rig) handler() *wire {
	r.t.Helper()
	meshtest.Must(r.t, r.listener.SetDeadline(time.Now().Add(meshtest.Patience)))
	conn, err := r.listener.Accept()
	meshtest.Must(r.t, err)
	return newWire(r.t, conn)
}

// begin sends a request, and returns both ends once the handler has read its head.
func (r *rig) begin(method, rest string) (caller, handler *wire) {
	r.t.Helper()
	caller = r.caller().send(method + " /v1/to/@printer/print HTTP/1.1\r\n" + rest)
	handler = r.handler()
	handler.head()
	return caller, handler
}

// nothingElseArrived proves with one more call that no request is waiting at the handler's listener.
func (r *rig) nothingElseArrived() {
	r.t.Helper()
	caller := r.caller().send("GET /v1/to/@printer/print/last HTTP/1.1\r\n\r\n")
	handler := r.handler()
	meshtest.Contains(r.t, handler.head(), "GET /jobs/last ")
	handler.send("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
	meshtest.Contains(r.t, caller.head(), " 204 ")
}

// later makes a call beside the test.
func later(from *meshtest.Socket, address, body string, headers ...string) <-chan meshtest.Reply {
	reply := make(chan meshtest.Reply, 1)
	go func() { reply <- from.Call(address, body, headers...) }()
	return reply
}
