package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

const (
	// maxConnsPerUser leaves one user room for every call that a machine may make and handle.
	maxConnsPerUser = protocol.MaxCallsOut + protocol.MaxCallsIn
	// acceptPause keeps a listener that is out of descriptors from spinning.
	acceptPause = 50 * time.Millisecond
)

// Server serves any number of listeners.
type Server struct {
	backend    Backend
	logger     *slog.Logger
	routes     []route
	bodies     lentBodies
	complaints rate.Sometimes

	ctx      context.Context // ends every exchange
	abort    context.CancelFunc
	draining atomic.Bool
	tasks    sync.WaitGroup

	mu     sync.Mutex
	conns  map[*conn]struct{}
	byUser map[user]int
}

// user is whoever connections are counted for. Each forward is one.
type user struct {
	uid     uint32
	forward string
}

func (c *conn) user() user { return user{c.app.UID, c.app.Forward} }

// conn is one connection of an app.
type conn struct {
	socket  net.Conn
	http    *http1.Conn
	app     App
	lookout lookout
	idle    atomic.Bool // between two exchanges
	waits   atomic.Bool // its exchange is a poll that a stop does not end
	frames  atomic.Pointer[frameSession]
}

// New returns a server with no listener. Shutdown must follow.
func New(backend Backend, logger *slog.Logger) *Server {
	s := &Server{backend: backend, logger: logger, conns: make(map[*conn]struct{}), byUser: make(map[user]int)}
	s.ctx, s.abort = context.WithCancel(context.Background())
	s.complaints.Interval = time.Second
	s.routes = s.routeTable()
	return s
}

// Serve accepts connections on a Unix socket until that is closed. On a socket for containers, nobody is privileged.
func (s *Server) Serve(listener net.Listener, container bool) {
	s.accept(listener, func(socket net.Conn) (App, error) {
		peer, err := host.PeerOf(socket)
		return App{UID: peer.UID, Groups: peer.Groups, Privileged: peer.Privileged() && !container, Container: container}, err
	}, func(c *conn) { s.converse(c, s.route) })
}

func (s *Server) accept(listener net.Listener, identify func(net.Conn) (App, error), serve func(*conn)) {
	for {
		socket, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.logger.Warn("cannot accept a connection", "listener", listener.Addr().String(), "error", err)
			time.Sleep(acceptPause)
			continue
		}
		s.tasks.Go(func() {
			defer socket.Close()
			c := &conn{socket: socket, http: http1.NewConn(socket)}
			var err error
			if c.app, err = identify(socket); err == nil {
				err = s.enter(c)
			}
			if err != nil {
				c.http.CloseAfter()
				(&exchange{conn: c, request: &http1.Request{}}).fail(err)
				return
			}
			defer s.leave(c)
			serve(c)
		})
	}
}

func (s *Server) enter(c *conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is stopping")
	}
	if s.byUser[c.user()] >= maxConnsPerUser {
		return protocol.Errorf(protocol.Busy, "the limit of %d connections from one user or to one forward is reached", maxConnsPerUser)
	}
	s.byUser[c.user()]++
	s.conns[c] = struct{}{}
	return nil
}

func (s *Server) leave(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	s.byUser[c.user()]--
	if s.byUser[c.user()] == 0 {
		delete(s.byUser, c.user())
	}
}

// converse serves one exchange after another.
func (s *Server) converse(c *conn, serve func(*exchange) error) {
	c.lookout.ctx, c.lookout.cancel = context.WithCancelCause(s.ctx)
	c.lookout.socket = c.socket
	defer c.lookout.cancel(nil)
	for c.http.Await() == nil {
		c.idle.Store(false)
		c.waits.Store(false)
		x := &exchange{conn: c, server: s, app: c.app}
		var err error
		if x.request, err = c.http.ReadRequest(); err != nil {
			x.request, err = &http1.Request{}, badRequest(err)
		} else {
			err = serve(x)
			x.request.Close()
		}
		x.stopWatching()
		if err != nil {
			x.fail(err)
		}
		c.idle.Store(true)
		if !c.http.Reusable() || s.draining.Load() {
			c.http.Linger()
			return
		}
		runtime.Gosched() // a read at once finds nothing; after the other calls' turn it often finds the next request
	}
}

// Settle closes the connections that are between exchanges, and makes every other exchange its connection's last. It
// returns when no exchange is left that will end by itself, or when ctx ends. The listeners must be closed first.
func (s *Server) Settle(ctx context.Context) {
	const step = 10 * time.Millisecond
	s.draining.Store(true)
	for ; ctx.Err() == nil; time.Sleep(step) {
		busy := false
		s.closeConns(func(c *conn) bool {
			idle := c.idle.Load()
			busy = busy || !idle && !c.lasts()
			return idle
		})
		if !busy {
			return
		}
	}
}

// lasts reports whether the connection is open for as long as its app wants, and owes that app nothing now.
func (c *conn) lasts() bool {
	if f := c.frames.Load(); f != nil {
		return f.calls.Load() == 0 && f.conn.Flushed()
	}
	return c.waits.Load()
}

// Shutdown cuts every exchange, and waits for them. Every Serve must have returned.
func (s *Server) Shutdown() {
	s.abort()
	s.closeConns(func(*conn) bool { return true })
	s.tasks.Wait()
}

func (s *Server) closeConns(doomed func(*conn) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		switch {
		case !doomed(c):
		case c.idle.Load():
			_ = c.socket.Close()
		default:
			host.Reset(c.socket) // a plain end would pass half a stream off as all of it
		}
	}
}
