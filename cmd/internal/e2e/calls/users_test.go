//go:build system

package calls

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// asUser opens a socket on a thread that has become another user, and that ends with its goroutine. It needs root.
func asUser[T io.Closer](t *testing.T, uid uintptr, open func(network, path string) (T, error), path string) (socket T) {
	t.Helper()
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		var err error
		if _, _, errno := syscall.RawSyscall(syscall.SYS_SETRESUID, ^uintptr(0), uid, ^uintptr(0)); errno != 0 {
			err = errno
		} else {
			socket, err = open("unix", path)
		}
		done <- err
	}()
	meshtest.Must(t, <-done)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func TestTheKernelSaysWhoAnAppIs(t *testing.T) {
	t.Parallel()
	const till, guest = 61001, 61002
	office, shop := pullingPair(t)
	folder := meshtest.Folder(t)
	meshtest.Must(t, os.Chmod(filepath.Dir(shop.Path), 0o750))
	meshtest.Must(t, os.Chmod(folder, 0o770))
	request := func(uid uintptr, line, body string) *wire {
		return newWire(t, asUser(t, uid, net.Dial, shop.Path)).send(fmt.Sprintf("%s HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s", line, len(body), body))
	}
	path := filepath.Join(folder, "app.sock")
	device := meshtest.JSON(localapi.Device{Type: "scale", Handlers: []localapi.Handler{{Message: "weigh", URL: "unix://" + path}}})
	request(till, "GET /v1/status", "").expect("HTTP/1.1 200 ")
	request(till, "POST /v1/reset", "").fails(protocol.NotAllowed)
	request(till, "GET "+next, "").fails(protocol.NotAllowed)
	request(till, "PUT /v1/devices/back", device).expect("HTTP/1.1 200 ")
	request(guest, "DELETE /v1/devices/back", "").fails(protocol.NotAllowed)

	listener := asUser(t, till, net.Listen, path)
	call := later(office.Socket, "@scale/weigh", "")
	conn, err := listener.Accept()
	meshtest.Must(t, err)
	_, err = http.ReadRequest(bufio.NewReader(conn))
	meshtest.Must(t, err)
	newWire(t, conn).send("HTTP/1.1 204 No Content\r\n" + closing + "\r\n")
	meshtest.Receive(t, "the answer", call).OK()

	meshtest.Must(t, listener.Close())
	listener = asUser(t, guest, net.Listen, path)
	meshtest.Contains(t, office.Call("@scale/weigh", "").Fails(protocol.HandlerUnreachable).Message, "not served by")
	meshtest.Must(t, listener.Close())
	unixApp(t, path, func(http.ResponseWriter, *http.Request) { t.Error("root's app got the request") })
	meshtest.Contains(t, office.Call("@scale/weigh", "").Fails(protocol.HandlerUnreachable).Message, "served by a privileged user")
}
