package reach

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

// get returns the status, the mesh's error code and the body.
func get(t *testing.T, conn net.Conn, path string, headers ...string) string {
	t.Helper()
	_, err := fmt.Fprintf(conn, "GET %s HTTP/1.1\r\n%s\r\n\r\n", path, strings.Join(headers, "\r\n"))
	meshtest.Must(t, err)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	meshtest.Must(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	meshtest.Must(t, err)
	return fmt.Sprintf("%d %s %s", resp.StatusCode, resp.Header.Get(localapi.HeaderError), body)
}

const local = "Host: localhost"

func describe(w http.ResponseWriter, r *http.Request) {
	_, _ = fmt.Fprintf(w, "%s from %s", r.RequestURI, r.Header.Get(localapi.HeaderFrom))
}

func TestAnHTTPForwardLeadsOnlyToItsTarget(t *testing.T) {
	t.Parallel()
	office, shop := meshtest.New(t).Pair(describe)
	onEveryForward(t, office, "print", "http", func(t *testing.T, address string) {
		conn := dial(t, address)
		for _, path := range []string{"/7?copies=2", "/v1/status", "/a%2Fb//c"} {
			meshtest.Equal(t, "the answer", get(t, conn, path, local, "Qmesh-From: other"), "200  /jobs"+path+" from office")
		}
		meshtest.Contains(t, get(t, conn, "/../../../status", local), "400 invalid_request")
	})
	shop.Offer("dead", "printer", "dead", "http://"+meshtest.FreeAddress(t))
	onEveryForward(t, office, "dead", "http", func(t *testing.T, address string) {
		meshtest.Contains(t, get(t, dial(t, address), "/", local), "502 handler_unreachable", "refused", `"hint"`)
	})
}

func TestWebPagesCannotUseAForward(t *testing.T) {
	t.Parallel()
	var delivered atomic.Int64
	office, _ := meshtest.New(t).Pair(func(http.ResponseWriter, *http.Request) { delivered.Add(1) })
	configured, byCLI := meshtest.FreeAddress(t), meshtest.FreeAddress(t)
	meshtest.Must(t, reload(t, office, sidecar.Forward{Listen: configured, Target: "shop", Message: "print", Hosts: []string{"Print.test"}}))
	forwardByCLI(t, office.Path, byCLI, "shop", "print", "--host", "Print.test")
	for _, address := range []string{configured, byCLI} {
		own := "Host: " + address
		for _, headers := range [][]string{
			{"Host: page.test"}, {"Host: localhost.page.test:80"}, {"Host: page.test", "Origin: http://page.test", "Sec-Fetch-Site: same-origin"},
			{own, "Origin: http://page.test"}, {own, "Origin: null"}, {own, "Origin: http://127.0.0.1:1"}, {own, "Referer: http://page.test/"},
			{own, "Sec-Fetch-Site: cross-site"}, {own, "Sec-Fetch-Site: same-site"},
			{own, "Origin: http://page.test", "Connection: Upgrade", "Upgrade: websocket"},
		} {
			meshtest.Contains(t, get(t, dial(t, address), "/", headers...), "403 not_allowed")
		}
		meshtest.Equal(t, "refused requests that were delivered", delivered.Load(), 0)
		for _, headers := range [][]string{
			{own}, {"Host: LOCALHOST:1"}, {"Host: [::1]:1"}, {"Host: print.test:1"}, {own, "Sec-Fetch-Site: none"},
			{own, "Origin: http://" + address, "Sec-Fetch-Site: same-origin"},
		} {
			meshtest.Equal(t, fmt.Sprint(headers), get(t, dial(t, address), "/", headers...), "200  ")
		}
		delivered.Store(0)
	}
}

func TestAForwardIsOnLoopbackAndOfItsOwnerByDefault(t *testing.T) {
	t.Parallel()
	office, folder := meshtest.New(t).Join("office", nil), meshtest.Folder(t)
	for _, listen := range []string{"0", ":0", "localhost:0"} {
		log, _ := forwardByCLI(t, office.Path, listen, "shop", "print")
		meshtest.Contains(t, log.String(), "Forwarding 127.0.0.1:")
	}
	forwardTo(t, office, "unix://"+folder+"/all", "print", "")
	forwardByCLI(t, office.Path, "unix://"+folder+"/mine", "shop", "print")
	for name, want := range map[string]os.FileMode{"/all": 0o666, "/mine": 0o600} {
		info, err := os.Stat(folder + name)
		meshtest.Must(t, err)
		meshtest.Equal(t, name, info.Mode().Perm(), want)
	}
}

func TestReloadChangesForwardsOrNothing(t *testing.T) {
	t.Parallel()
	office, shop := meshtest.New(t).Pair(describe)
	app := newRawApp(t)
	shop.Offer("port", "port", "raw", app.url())
	web, raw := forwardTo(t, office, meshtest.FreeAddress(t), "print", ""), forwardTo(t, office, meshtest.FreeAddress(t), "raw", "tcp")
	client, server := app.link(t, raw)
	taken := app.Addr().String()

	meshtest.Contains(t, fmt.Sprint(reload(t, office, sidecar.Forward{Listen: taken, Target: "shop", Message: "print"})), taken, "in use")
	result := office.CLI("forward", taken, "shop", "print")
	meshtest.Equal(t, "the exit status", result.Status, 1)
	meshtest.Contains(t, result.Stderr, taken, "in use")
	kept := dial(t, web)
	meshtest.Contains(t, get(t, kept, "/", local), "200")

	meshtest.Must(t, reload(t, office, sidecar.Forward{Listen: web, Target: "shop", Message: "other"}))
	meshtest.Contains(t, get(t, kept, "/", local), "404 unknown_message")
	if conn, err := connect(t.Context(), raw); err == nil {
		t.Fatal("a removed forward listens", conn.Close())
	}
	pass(t, client, server, "an open stream goes on")

	meshtest.Must(t, reload(t, office))
	meshtest.Contains(t, get(t, kept, "/", local), "403 not_allowed", "removed")
}

func TestAHandlerNeverLeadsToAForward(t *testing.T) {
	t.Parallel()
	office, _ := meshtest.New(t).Pair(describe)
	port, path := meshtest.FreeAddress(t), meshtest.Folder(t)+"/f.sock"
	for address, url := range map[string]string{port: "http://" + port, path: "unix://" + path} {
		office.Offer("loop", "loop", "loop", url)
		forwardTo(t, office, address, "print", "")
		meshtest.Contains(t, office.Call("office/loop", "").Fails(protocol.HandlerUnreachable).Message, "own sockets")
	}
}
