// Package reach tests how unmodified programs use the mesh: forwards, long-lived streams, fan-out and discovery.
package reach

import (
	"context"
	"io"
	"net"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

type tune = func(*sidecar.Config)

func onBothTransports(t *testing.T, test func(t *testing.T, transport tune)) {
	t.Helper()
	t.Parallel()
	for _, name := range []string{"quic", "tcp"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, func(c *sidecar.Config) { c.Transport = name })
		})
	}
}

// stream is a TCP or Unix connection.
type stream interface {
	net.Conn
	CloseWrite() error
}

func connect(ctx context.Context, address string) (net.Conn, error) {
	if strings.HasPrefix(address, "/") {
		return new(net.Dialer).DialContext(ctx, "unix", address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

func adopt(t testing.TB, conn net.Conn, err error) stream {
	t.Helper()
	meshtest.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	meshtest.Must(t, conn.SetDeadline(time.Now().Add(2*meshtest.Patience)))
	return conn.(stream)
}

func dial(t testing.TB, address string) stream {
	t.Helper()
	conn, err := connect(t.Context(), address)
	return adopt(t, conn, err)
}

// rawApp is a TCP server whose connections the test itself serves.
type rawApp struct{ *net.TCPListener }

func newRawApp(t testing.TB) rawApp {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", meshtest.FreeAddress(t))
	meshtest.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return rawApp{listener.(*net.TCPListener)}
}

func (a rawApp) url() string { return "tcp://" + a.Addr().String() }

// link returns both ends of a new connection through a forward.
func (a rawApp) link(t testing.TB, forward string) (client, server stream) {
	t.Helper()
	client = dial(t, forward)
	meshtest.Must(t, a.SetDeadline(time.Now().Add(meshtest.Patience)))
	conn, err := a.Accept()
	return client, adopt(t, conn, err)
}

// pass fails the test unless text gets from one end to the other.
func pass(t testing.TB, from io.Writer, to io.Reader, text string) {
	t.Helper()
	written := make(chan error, 1)
	go func() {
		_, err := io.WriteString(from, text)
		written <- err
	}()
	got := make([]byte, len(text))
	_, err := io.ReadFull(to, got)
	meshtest.Must(t, err)
	meshtest.Must(t, <-written)
	meshtest.Equal(t, "what arrived", string(got), text)
}

// background runs a program until the test ends or stop is called.
func background(t testing.TB, program string, args ...string) (log *meshtest.Log, stop func()) {
	t.Helper()
	log = meshtest.NewLog(t, program)
	command := exec.CommandContext(context.Background(), program, args...)
	command.Stdout, command.Stderr, command.WaitDelay = log, log, time.Second
	meshtest.Must(t, command.Start())
	stop = sync.OnceFunc(func() {
		_ = command.Process.Signal(syscall.SIGTERM) // it may have ended
		_ = command.Wait()
	})
	t.Cleanup(stop)
	return log, stop
}

func forwardByCLI(t testing.TB, socket string, args ...string) (log *meshtest.Log, stop func()) {
	t.Helper()
	log, stop = background(t, meshtest.Binary(t, "qmesh"), append([]string{"--socket", socket, "forward"}, args...)...)
	meshtest.Until(t, "the forward listens", func() bool { return strings.Contains(log.String(), "Forwarding") })
	return log, stop
}

func reload(t testing.TB, machine *meshtest.Machine, forwards ...sidecar.Forward) error {
	machine.Config.Forwards = forwards
	return machine.Sidecar.Reload(t.Context(), machine.Config)
}

// forwardTo adds a configured forward to a message type of "shop".
func forwardTo(t testing.TB, machine *meshtest.Machine, listen, message, mode string) string {
	t.Helper()
	forward := sidecar.Forward{Listen: listen, Target: "shop", Message: message, Mode: mode}
	meshtest.Must(t, reload(t, machine, append(machine.Config.Forwards, forward)...))
	return listen
}

// onEveryForward runs a test on a port and a Unix socket, each from the config and from the CLI.
func onEveryForward(t *testing.T, office *meshtest.Machine, message, mode string, test func(t *testing.T, address string)) {
	t.Helper()
	for _, source := range []string{"config", "cli"} {
		for kind, address := range map[string]string{"port": meshtest.FreeAddress(t), "unix": meshtest.Folder(t) + "/f.sock"} {
			t.Run(source+"-"+kind, func(t *testing.T) {
				switch {
				case source == "config":
					forwardTo(t, office, address, message, mode)
				case mode == "tcp":
					forwardByCLI(t, office.Path, address, "shop", message, "--tcp")
				default:
					forwardByCLI(t, office.Path, address, "shop", message)
				}
				test(t, address)
			})
		}
	}
}
