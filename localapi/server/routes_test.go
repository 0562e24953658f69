package server

import (
	"bufio"
	"io"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// The server has no backend, so a request that got past the guard would crash the test.
func TestPrivilegedRoutes(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("unix", filepath.Join(t.TempDir(), "s"))
	if err != nil {
		t.Fatal(err)
	}
	s := New(Backend{}, slog.New(slog.DiscardHandler))
	var serving sync.WaitGroup
	serving.Go(func() {
		s.accept(listener, func(net.Conn) (App, error) { return App{UID: 1001}, nil }, func(c *conn) { s.converse(c, s.route) })
	})
	defer s.Shutdown()
	defer serving.Wait()
	defer listener.Close()
	socket, err := net.Dial("unix", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	in := bufio.NewReader(socket)
	for code, lines := range map[protocol.Code]string{
		protocol.NotAllowed: "POST /v1/up,POST /v1/self-authorize,POST /v1/renew,POST /v1/reset?a,POST http://qmesh/v1/reset," +
			"GET /v1/admin/machines,DELETE /v1/admin/machines/a,GET /v1/admin",
		protocol.NotFound: "POST //v1/reset,POST /v1/%72eset,POST /v1/status/../reset,POST /v1/reset/,GET /V1/admin/machines,OPTIONS *",
	} {
		for line := range strings.SplitSeq(lines, ",") {
			if _, err := io.WriteString(socket, line+" HTTP/1.1\r\n\r\n"); err != nil {
				t.Fatal(err)
			}
			resp, err := http.ReadResponse(in, nil)
			if err != nil {
				t.Fatal(err)
			}
			if got := resp.Header.Get(localapi.HeaderError); resp.Body.Close() != nil || got != string(code) {
				t.Errorf("%s: got %s, want %s", line, got, code)
			}
		}
	}
}
