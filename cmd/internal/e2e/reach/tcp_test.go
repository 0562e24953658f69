package reach

import (
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

func rawPair(t *testing.T, tunes ...tune) (office, shop *meshtest.Machine, app rawApp) {
	t.Helper()
	mesh, app := meshtest.New(t), newRawApp(t)
	office, shop = mesh.Join("office", nil, tunes...), mesh.Join("shop", nil, tunes...)
	shop.Offer("port", "port", "raw", app.url())
	return office, shop, app
}

// finish sends last words and closes the sending half, and the other end must see just that.
func finish(t *testing.T, from, to stream) {
	t.Helper()
	_, err := io.WriteString(from, "last words")
	meshtest.Must(t, errors.Join(err, from.CloseWrite()))
	rest, err := io.ReadAll(to)
	meshtest.Must(t, err)
	meshtest.Equal(t, "what came before the end", string(rest), "last words")
}

// isReset takes a plain end on a Unix socket, which has no resets.
func isReset(t *testing.T, conn net.Conn) {
	t.Helper()
	_, err := io.ReadAll(conn)
	if _, unix := conn.(*net.UnixConn); !errors.Is(err, syscall.ECONNRESET) && (!unix || err != nil) {
		t.Fatalf("want a reset, got: %v", err)
	}
}

func TestRawStreamsEndAsTheirAppsEndThem(t *testing.T) {
	large := strings.Repeat("\x00\xff\r\n0123456", 20_000)
	onBothTransports(t, func(t *testing.T, transport tune) {
		office, _, app := rawPair(t, transport)
		onEveryForward(t, office, "raw", "tcp", func(t *testing.T, address string) {
			client, server := app.link(t, address)
			pass(t, server, client, "220 the server speaks first\r\n")
			pass(t, client, server, large)
			finish(t, client, server)
			pass(t, server, client, large)
			finish(t, server, client)

			client, server = app.link(t, address)
			finish(t, server, client)
			pass(t, client, server, large)
			finish(t, client, server)

			client, server = app.link(t, address)
			pass(t, client, server, "hello")
			host.Reset(server)
			isReset(t, client)

			if !strings.HasPrefix(address, "/") {
				client, server = app.link(t, address)
				pass(t, server, client, "hello")
				host.Reset(client)
				isReset(t, server)
			}
		})
	})
}

func TestAJobArrivesWholeFromAClientThatClosesAtOnce(t *testing.T) {
	job := strings.Repeat("^XA^FDlabel^XZ", 4000)
	onBothTransports(t, func(t *testing.T, transport tune) {
		office, _, app := rawPair(t, transport)
		onEveryForward(t, office, "raw", "tcp", func(t *testing.T, address string) {
			client := dial(t, address)
			_, err := io.WriteString(client, job)
			meshtest.Must(t, errors.Join(err, client.Close()))
			conn, err := app.Accept()
			got, err := io.ReadAll(adopt(t, conn, err))
			meshtest.Must(t, err)
			meshtest.Equal(t, "the job", string(got), job)
		})
	})
}

func TestADeadTCPHandlerIsReportedAndHarmsNoOther(t *testing.T) {
	t.Parallel()
	office, shop, app := rawPair(t)
	client, server := app.link(t, forwardTo(t, office, meshtest.FreeAddress(t), "raw", "tcp"))
	shop.Offer("dead", "port", "dead", "tcp://"+meshtest.FreeAddress(t))
	configured, byCLI := forwardTo(t, office, meshtest.FreeAddress(t), "dead", "tcp"), meshtest.FreeAddress(t)
	cliLog, _ := forwardByCLI(t, office.Path, byCLI, "shop", "dead", "--tcp")
	for address, log := range map[string]*meshtest.Log{configured: office.Log, byCLI: cliLog} {
		if conn, err := connect(t.Context(), address); !errors.Is(err, syscall.ECONNRESET) {
			isReset(t, adopt(t, conn, err))
		}
		meshtest.Until(t, "the cause is logged", func() bool { return strings.Contains(log.String(), "connection refused") })
	}
	meshtest.Contains(t, office.Call("shop/raw", "").Fails(protocol.HandlerUnreachable).Hint, "--tcp")
	pass(t, client, server, "still here")
}

func TestAStoppedForwardResetsItsStreams(t *testing.T) {
	t.Parallel()
	office, _, app := rawPair(t)
	byCLI := meshtest.FreeAddress(t)
	_, stopCLI := forwardByCLI(t, office.Path, byCLI, "shop", "raw", "--tcp")
	for i, address := range []string{byCLI, forwardTo(t, office, meshtest.FreeAddress(t), "raw", "tcp")} {
		client, server := app.link(t, address)
		pass(t, server, client, "half a file")
		[]func(){stopCLI, office.Stop}[i]()
		isReset(t, client)
		isReset(t, server)
	}
}

func TestTheTCPRouteCarriesBytesAsTwoBodies(t *testing.T) {
	t.Parallel()
	office, _, app := rawPair(t)
	office.Do(http.MethodPost, "/v1/tcp/shop/raw", "sized").Fails(protocol.InvalidRequest)
	body, upload := io.Pipe()
	defer func() { _ = upload.Close() }()
	resp, err := office.Open(t.Context(), http.MethodPost, "/v1/tcp/shop/raw", body)
	meshtest.Must(t, err)
	defer resp.Body.Close()
	conn, err := app.Accept()
	server := adopt(t, conn, err)
	pass(t, server, resp.Body, "greeting")
	pass(t, upload, server, "command")
}
