package years

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// Virtual time stands still while any goroutine waits on a real socket, so listeners and links are in memory.

var brokerAddress = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 4433}

type listener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newListener() *listener {
	return &listener{conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (l *listener) Addr() net.Addr { return brokerAddress }

func (l *listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) dial(ctx context.Context) (net.Conn, error) {
	near, far := net.Pipe()
	select {
	case l.conns <- pipe{far}:
		return pipe{near}, nil
	case <-l.closed:
		return nil, syscall.ECONNREFUSED
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type pipe struct{ net.Conn }

func (pipe) LocalAddr() net.Addr  { return brokerAddress }
func (pipe) RemoteAddr() net.Addr { return brokerAddress }

// silentUDP is a port at which nothing arrives.
type silentUDP struct {
	net.PacketConn
	conn net.Conn
}

func newSilentUDP() silentUDP {
	conn, _ := net.Pipe()
	return silentUDP{conn: conn}
}

func (u silentUDP) ReadFrom(p []byte) (int, net.Addr, error) {
	n, err := u.conn.Read(p)
	return n, nil, err
}
func (u silentUDP) Close() error                      { return u.conn.Close() }
func (u silentUDP) SetReadDeadline(t time.Time) error { return u.conn.SetReadDeadline(t) }
func (u silentUDP) LocalAddr() net.Addr               { return net.UDPAddrFromAddrPort(brokerAddress.AddrPort()) }

type answer struct {
	status int
	code   protocol.Code
	body   string
}

// do makes one request over a real pair of sockets, since the daemons ask the kernel who is calling.
func (l *listener) do(t *testing.T, method, target, body string) answer {
	t.Helper()
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	meshtest.Must(t, err)
	var ends [2]net.Conn
	for i, fd := range pair {
		file := os.NewFile(uintptr(fd), "pair")
		ends[i], err = net.FileConn(file)
		meshtest.Must(t, err)
		meshtest.Must(t, file.Close())
	}
	defer ends[0].Close()
	meshtest.Must(t, ends[0].SetDeadline(time.Now().Add(meshtest.Patience)))
	req, err := http.NewRequestWithContext(t.Context(), method, "http://qmesh"+target, strings.NewReader(body))
	meshtest.Must(t, err)
	meshtest.Must(t, req.Write(ends[0]))
	l.conns <- ends[1]
	resp, err := http.ReadResponse(bufio.NewReader(ends[0]), req)
	meshtest.Must(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	meshtest.Must(t, err)
	return answer{resp.StatusCode, protocol.Code(resp.Header.Get(localapi.HeaderError)), string(text)}
}

func (l *listener) must(t *testing.T, method, target, body string) string {
	t.Helper()
	got := l.do(t, method, target, body)
	if got.status/100 != 2 {
		t.Fatalf("%s %s on %s: %+v", method, target, time.Now().Format(time.DateTime), got)
	}
	return got.body
}
