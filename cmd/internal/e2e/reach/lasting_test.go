package reach

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// lastingApp serves WebSocket, events and bodies in both directions. It reports the end of each.
type lastingApp struct {
	events chan string
	ended  chan struct{}
}

func newLastingApp() lastingApp { return lastingApp{make(chan string, 1), make(chan struct{}, 16)} }

func (a lastingApp) Write(p []byte) (int, error) { a.events <- string(p); return len(p), nil }

type flushing struct{ http.ResponseWriter }

func (f flushing) Write(p []byte) (int, error) {
	n, err := f.ResponseWriter.Write(p)
	return n, errors.Join(err, http.NewResponseController(f.ResponseWriter).Flush())
}

func (a lastingApp) serve(w http.ResponseWriter, r *http.Request) {
	defer func() { a.ended <- struct{}{} }()
	switch r.URL.Path {
	case "/socket":
		if socket, err := websocket.Accept(w, r, nil); err == nil {
			conn := websocket.NetConn(r.Context(), socket, websocket.MessageBinary)
			_, _ = io.Copy(conn, conn)
			_ = socket.CloseNow()
		}
	case "/duplex":
		_ = http.NewResponseController(w).EnableFullDuplex()
		_, _ = flushing{w}.Write(nil)
		_, _ = io.Copy(flushing{w}, r.Body)
	case "/events":
		w.Header().Set("Content-Type", "text/event-stream")
		for event := ""; r.Context().Err() == nil; {
			_, _ = io.WriteString(flushing{w}, event)
			select {
			case event = <-a.events:
			case <-r.Context().Done():
			}
		}
	}
}

// channel is a stream through the mesh, on which what is written comes out again.
type channel struct {
	io.Writer
	io.Reader
}

// open starts one stream of each kind. Cancelling ctx hangs up on all.
func (a lastingApp) open(ctx context.Context, t *testing.T, address, prefix string) []channel {
	t.Helper()
	client := &http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return connect(ctx, address) },
	}}
	base := "http://localhost" + prefix
	socket, _, err := websocket.Dial(ctx, base+"/socket", &websocket.DialOptions{HTTPClient: client}) //nolint:bodyclose // the socket owns it
	meshtest.Must(t, err)
	body, upload := io.Pipe()
	context.AfterFunc(ctx, func() { _, _ = socket.CloseNow(), upload.CloseWithError(ctx.Err()) })
	request := func(method, path string, body io.Reader) io.Reader {
		req, err := http.NewRequestWithContext(ctx, method, base+path, body)
		meshtest.Must(t, err)
		resp, err := client.Do(req)
		meshtest.Must(t, err)
		t.Cleanup(func() { _ = resp.Body.Close() })
		meshtest.Equal(t, path, resp.StatusCode, http.StatusOK)
		return resp.Body
	}
	conn := websocket.NetConn(ctx, socket, websocket.MessageBinary)
	return []channel{{conn, conn}, {upload, request(http.MethodPost, "/duplex", body)}, {a, request(http.MethodGet, "/events", nil)}}
}

func (a lastingApp) seesAllEnd(t *testing.T) {
	t.Helper()
	for range 3 {
		meshtest.Receive(t, "the handler's stream ends", a.ended)
	}
}

func allFlow(t *testing.T, channels []channel) {
	t.Helper()
	for _, c := range channels {
		pass(t, c, c, "data: a\n\n")
		pass(t, c, c, strings.Repeat("0123456789", 10_000))
	}
}

func TestLongLivedHTTPFlowsUntilTheCallerHangsUp(t *testing.T) {
	onBothTransports(t, func(t *testing.T, transport tune) {
		mesh, app := meshtest.New(t), newLastingApp()
		office := mesh.Join("office", nil, transport)
		mesh.Join("shop", nil, transport).Offer("web", "web", "web", meshtest.App(t, app.serve))
		try := func(t *testing.T, address, prefix string) {
			ctx, hangUp := context.WithTimeout(t.Context(), 2*meshtest.Patience)
			defer hangUp()
			allFlow(t, app.open(ctx, t, address, prefix))
			hangUp()
			app.seesAllEnd(t)
		}
		try(t, office.Path, "/v1/to/shop/web")
		onEveryForward(t, office, "web", "http", func(t *testing.T, address string) { try(t, address, "") })
	})
}

// busyMesh has every kind of stream open from "office" to "shop".
type busyMesh struct {
	*meshtest.Mesh
	office, shop   *meshtest.Machine
	app            lastingApp
	channels       []channel
	client, server stream
}

func newBusyMesh(t *testing.T, transport tune, timeout time.Duration) busyMesh {
	t.Helper()
	m := busyMesh{app: newLastingApp(), Mesh: meshtest.New(t, func(c *broker.Config) {
		c.RequestTimeout = protocol.Duration(timeout)
		c.Roles = []broker.Role{{Name: "user", Submit: []string{"*"}}, {Name: "host", Provide: []string{"*"}}}
	})}
	m.office, m.shop = m.Join("office", []string{"user"}, transport), m.Join("shop", []string{"host"}, transport)
	raw := newRawApp(t)
	m.shop.Offer("web", "web", "web", meshtest.App(t, m.app.serve))
	m.shop.Offer("port", "port", "raw", raw.url())
	ctx, cancel := context.WithTimeout(t.Context(), 2*meshtest.Patience)
	t.Cleanup(cancel)
	m.client, m.server = raw.link(t, forwardTo(t, m.office, meshtest.FreeAddress(t), "raw", "tcp"))
	m.channels = append(m.app.open(ctx, t, m.office.Path, "/v1/to/shop/web"), channel{m.client, m.server}, channel{m.server, m.client})
	allFlow(t, m.channels)
	return m
}

func (m busyMesh) renew() {
	m.office.Do(http.MethodPost, "/v1/renew", "").OK()
	m.shop.Do(http.MethodPost, "/v1/renew", "").OK()
}

func TestStreamsOutlastSilenceAndRenewal(t *testing.T) {
	onBothTransports(t, func(t *testing.T, transport tune) {
		m := newBusyMesh(t, transport, 2*time.Second)
		m.shop.Offer("mute", "mute", "mute", "")
		m.office.Call("shop/mute", "").Fails(protocol.Timeout) // so the streams have been silent for longer
		allFlow(t, m.channels)
		m.renew()
		allFlow(t, m.channels)
	})
}

func TestLosingTheRightCutsStreams(t *testing.T) {
	onBothTransports(t, func(t *testing.T, transport tune) {
		for _, change := range []string{"office/revoke", "shop/revoke", "office/roles", "shop/roles"} {
			for age, prepare := range map[string]func(busyMesh){"fresh": func(busyMesh) {}, "renewed": busyMesh.renew} {
				t.Run(change+"/"+age, func(t *testing.T) {
					m := newBusyMesh(t, transport, meshtest.Patience)
					if prepare(m); strings.HasSuffix(change, "revoke") {
						m.Do(http.MethodPost, "/v1/admin/machines/"+change, "").OK()
					} else {
						m.Do(http.MethodPut, "/v1/admin/machines/"+change, `{"roles":[]}`).OK()
					}
					m.app.seesAllEnd(t)
					isReset(t, m.client)
					isReset(t, m.server)
					for i, c := range m.channels[:3] {
						if _, err := io.ReadAll(c); err == nil || errors.Is(err, context.DeadlineExceeded) {
							t.Errorf("stream %d: want a fault, got: %v", i, err)
						}
					}
				})
			}
		}
	})
}
