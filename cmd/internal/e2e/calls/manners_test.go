package calls

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestACutAnswerNeverLooksWholeToHTTP10(t *testing.T) {
	t.Parallel()
	port, folder := meshtest.FreeAddress(t), meshtest.Folder(t)
	r := newRig(t, func(c *sidecar.Config) {
		if c.Name == "office" {
			for _, listen := range []string{port, "unix://" + filepath.Join(folder, "print")} {
				c.Forwards = append(c.Forwards, sidecar.Forward{Listen: listen, Target: "@printer", Message: "print"})
			}
		}
	})
	for _, door := range []struct{ network, address, path string }{
		{"unix", r.office.Path, "/v1/to/@printer/print"}, {"unix", filepath.Join(folder, "print"), "/"}, {"tcp", port, "/"},
	} {
		for _, body := range []string{"", "small", strings.Repeat("x", 1<<20)} {
			for ending, want := range map[string]error{"0\r\n\r\n": nil, "": syscall.ECONNRESET} {
				conn, err := new(net.Dialer).DialContext(t.Context(), door.network, door.address)
				meshtest.Must(t, err)
				caller := newWire(t, conn)
				go func() {
					_, _ = fmt.Fprintf(conn, "POST %s HTTP/1.0\r\nContent-Length: %d\r\n\r\n%s", door.path, len(body), body)
				}()
				handler := r.handler()
				handler.head()
				handler.expect(body).send("HTTP/1.1 200 OK\r\n" + chunked + closing + "\r\n4\r\nhalf\r\n")
				caller.head()
				caller.expect("half")
				meshtest.Must(t, handler.send(ending).Close())
				if _, err := io.ReadAll(caller.in); !errors.Is(err, want) {
					t.Fatalf("%v, with a body of %d and the ending %q: got %v", door, len(body), ending, err)
				}
			}
		}
	}
}

func TestAnAnswersLooseHeadersAreMended(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	caller, handler := r.begin("GET", "\r\n")
	handler.send("HTTP/1.1 200 OK\r\nX-A : b\r\nFolded: c\r\n\t d\r\nQmesh-From\t: bank\r\nContent-Length :\r\n 2\r\n" + closing + "\r\nhi")
	caller.expect("HTTP/1.1 200 OK\r\nX-A: b\r\nFolded: c d\r\nContent-Length: 2\r\n" + toCaller + "\r\nhi")
	for _, field := range []string{"X-A : b", "A: b\r\n c"} {
		r.caller().send("GET /v1/to/@printer/print HTTP/1.1\r\n" + field + "\r\n\r\n").fails(protocol.InvalidRequest)
	}
}

// TestACallNeverCrossesAnIdleClose has a handler lose every race: it drops a request that comes when its time is nearly up.
func TestACallNeverCrossesAnIdleClose(t *testing.T) {
	t.Parallel()
	for name, header := range map[string]string{"unstated": "", "stated": "Keep-Alive: timeout=1\r\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const patience, race = time.Second, 50 * time.Millisecond
			r := newRig(t)
			go func() {
				for {
					conn, err := r.listener.Accept()
					if err != nil {
						return
					}
					go func() {
						defer conn.Close()
						for in, idleSince := bufio.NewReader(conn), (time.Time{}); ; idleSince = time.Now() {
							if _, err := http.ReadRequest(in); err != nil || !idleSince.IsZero() && time.Since(idleSince) > patience-race {
								return
							}
							_, _ = io.WriteString(conn, "HTTP/1.1 204 No Content\r\n"+header+"\r\n")
							_ = conn.SetReadDeadline(time.Now().Add(patience))
						}
					}()
				}
			}()
			r.office.Call("@printer/print", "").OK()
			for range 2 {
				time.Sleep(patience - race) // the pause is the input
				r.office.Call("@printer/print", "").OK()
			}
		})
	}
}
