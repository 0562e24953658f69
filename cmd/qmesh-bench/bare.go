package main

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

// The bare relays show the floor under qmesh. They are three processes on qmesh's own links, each on one thread, which only
// copy the bytes of connections. They find no request in those, check nothing and seal nothing.

const bareKeepalive = 10 * time.Second

// The kinds of relays.
const (
	bareHTTP     = "bare relays, HTTP"
	bareShared   = "bare relays, shared"
	sealedHTTP   = "sealed relays, HTTP"
	sealedShared = "sealed relays, shared"
)

// startBare returns the relays, which lead from a socket of their own to the app's.
func startBare(l *lab, kind, app string) (socket string, relays []*process, err error) {
	hub, socket := loopback(freePort()), l.path(kind+".sock")
	for _, role := range [][]string{{"bare-hub", hub}, {"bare-entry", hub, socket, kind}, {"bare-exit", hub, app, kind}} {
		p, err := l.startRole(kind+" "+role[0], role[0], role[1:]...)
		if err != nil {
			return "", nil, err
		}
		relays = append(relays, p)
	}
	return socket, relays, nil
}

// runBareHub passes each frame of one of its two links to the other.
func runBareHub(ctx context.Context, args []string) error {
	runtime.GOMAXPROCS(1)
	ca, err := pki.DeriveTokenKey(token(0)).CA()
	if err != nil {
		return err
	}
	cert, err := ca.ServerCertificate(time.Now())
	if err != nil {
		return err
	}
	listener := link.Listener{TLS: &tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{protocol.ALPNQmesh}}, Keepalive: bareKeepalive}
	if listener.UDP, err = net.ListenPacket("udp", args[0]); err != nil {
		return err
	}
	var links [2]*link.Conn
	var arrived atomic.Int32
	var both sync.WaitGroup
	both.Add(len(links))
	return listener.Serve(ctx, func(conn *link.Conn) {
		own := arrived.Add(1) - 1
		links[own] = conn
		both.Done()
		both.Wait()
		conn.SetShortcut(func(m *protocol.Message) bool { return links[1-own].Send(m) == nil })
		_ = conn.Run(func(*protocol.Message, *link.BodyReader) {}) // the callers notice its end
	})
}

// bareEdge carries connections over a link. A frame has a connection's number and its next bytes, or none at its end.
type bareEdge struct {
	link  *link.Conn
	app   string // where the exit connects to
	wire  *wire  // nil unless the relays seal
	mu    sync.Mutex
	conns map[uint64]bareConn
}

type bareConn struct {
	io.Writer
	io.Closer
}

func dialBareHub(ctx context.Context, hub, kind string) (*bareEdge, error) {
	runtime.GOMAXPROCS(1)
	address, err := net.ResolveUDPAddr("udp", hub)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{InsecureSkipVerify: true, NextProtos: []string{protocol.ALPNQmesh}} //nolint:gosec // the hub is this program
	conn, err := link.DialQUIC(ctx, address, config, bareKeepalive, nil)
	if err != nil {
		return nil, err
	}
	conn.SendHeartbeats(bareKeepalive)
	edge := &bareEdge{link: conn, conns: make(map[uint64]bareConn)}
	if kind == sealedHTTP || kind == sealedShared {
		edge.wire, err = newWire(kind == sealedShared)
	}
	return edge, err
}

func runBareEntry(ctx context.Context, args []string) error {
	edge, err := dialBareHub(ctx, args[0], args[2])
	if err != nil {
		return err
	}
	listener, err := net.Listen("unix", args[1])
	if err != nil {
		return err
	}
	go func() {
		for id := uint64(1); ; id++ {
			socket, err := listener.Accept()
			if err != nil {
				return
			}
			edge.carry(id, socket)
		}
	}()
	return edge.run()
}

func runBareExit(ctx context.Context, args []string) error {
	edge, err := dialBareHub(ctx, args[0], args[2])
	if err != nil {
		return err
	}
	edge.app = args[1]
	return edge.run()
}

func (e *bareEdge) run() error {
	e.link.SetShortcut(func(m *protocol.Message) bool {
		e.mu.Lock()
		conn, open := e.conns[m.ID]
		e.mu.Unlock()
		if !open && e.app != "" && len(m.Payload) > 0 {
			if socket, err := net.Dial("unix", e.app); err == nil {
				conn, open = e.carry(m.ID, socket), true
			}
		}
		switch {
		case !open:
		case len(m.Payload) == 0:
			_ = conn.Close()
		case e.wire != nil:
			_, _ = conn.Write(e.wire.open(m)) // small, so it does not block; a fault shows in the reading
		default:
			_, _ = conn.Write(m.Payload)
		}
		return true
	})
	return e.link.Run(func(*protocol.Message, *link.BodyReader) {})
}

func (e *bareEdge) carry(id uint64, socket net.Conn) bareConn {
	in, out := cheaply(socket)
	if e.wire != nil && e.wire.shared {
		out = gather(out)
	}
	conn := bareConn{out, socket}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.conns[id] = conn
	go func() {
		for buf, err := make([]byte, 8<<10), error(nil); err == nil; runtime.Gosched() {
			var n int
			if n, err = in.Read(buf); n > 0 && e.wire != nil {
				err = errors.Join(err, e.wire.send(e, id, buf[:n]))
			} else {
				err = errors.Join(err, e.link.Send(&protocol.Message{ID: id, Action: protocol.ActionRequest, Payload: buf[:n]}))
			}
		}
		_ = socket.Close()
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.conns, id)
	}()
	return conn
}

// cheaply reads and writes a socket as a sidecar does.
func cheaply(socket net.Conn) (io.Reader, io.Writer) {
	conn := http1.NewConn(socket)
	conn.Raw()
	return conn.Upgraded()
}
