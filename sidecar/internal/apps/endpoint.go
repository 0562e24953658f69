package apps

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

// Endpoint is an app's address with the connections to it.
type Endpoint struct {
	address Address
	owner   *uint32 // the unprivileged user who registered it, if one did
	own     *OwnSockets
	pool    pool
}

// NewEndpoint connects nothing yet.
func NewEndpoint(address Address, owner *uint32, own *OwnSockets) *Endpoint {
	return &Endpoint{address: address, owner: owner, own: own}
}

// Close drops the idle connections. Calls in flight go on.
func (e *Endpoint) Close() { e.pool.close() }

// Deliver sends a request once, and blocks for the head of the answer, which must be closed. HandlerUnreachable means
// that no byte was written. It calls ack for each "102 Processing".
func (e *Endpoint) Deliver(ctx context.Context, req *http1.Request, ack func()) (*http1.Response, error) {
	if raw := req.Method == http.MethodConnect; raw != (e.address.Scheme == "tcp") {
		return nil, WrongMode(raw)
	}
	sent := *req
	sent.Target = e.address.target(req.Target)
	for {
		c := e.pool.take()
		fresh := c == nil
		if fresh {
			var err error
			if c, err = e.dial(ctx); err != nil {
				return nil, unreachable(err)
			}
		}
		if ctx.Err() != nil {
			_ = c.raw.Close()
			return nil, unreachable(ctx.Err())
		}
		x := &exchange{endpoint: e, conn: c, request: &sent}
		x.unwatch = context.AfterFunc(ctx, x.cut)
		resp, written, err := x.run(ack)
		switch {
		case err == nil:
			return resp, nil
		case written:
			return nil, protocol.Errorf(protocol.HandlerFailed, "the handler broke off: %v", reason(err))
		case fresh || errors.Is(err, http1.ErrSource):
			return nil, unreachable(err)
		}
	}
}

// WrongMode is the error for raw TCP to a handler that speaks HTTP, or the reverse.
func WrongMode(raw bool) error {
	if raw {
		return protocol.Errorf(protocol.HandlerUnreachable, "the handler speaks HTTP, not raw TCP").WithHint("use a forward in http mode")
	}
	return protocol.Errorf(protocol.HandlerUnreachable, "the handler speaks raw TCP, not HTTP").
		WithHint("run: qmesh forward --tcp LISTEN TARGET MESSAGE")
}

func unreachable(err error) error {
	return protocol.Errorf(protocol.HandlerUnreachable, "the handler cannot be reached: %v", reason(err))
}

// reason leaves out the app's address, which is no business of the calling machine.
func reason(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}

// exchange is one request on one connection.
type exchange struct {
	endpoint *Endpoint
	conn     *conn
	request  *http1.Request
	unwatch  func() bool

	sending  chan struct{} // closed when the goroutine that writes the request's stream has ended; nil without one
	writeErr error

	http1.Stream // of the answer
	released     sync.Once
}

func (x *exchange) run(ack func()) (resp *http1.Response, written bool, err error) {
	req, c := x.request, x.conn.http
	if req.Method == http.MethodConnect {
		resp = &http1.Response{Status: http.StatusOK, Content: http1.Content{Stream: c.Raw()}}
	} else if resp, written, err = x.roundTrip(ack); err != nil {
		x.cut()
		x.release()
		return nil, written, err
	}
	if resp.Tunnels(req) {
		sent := make(chan error, 1)
		resp.Sent = sent
		x.send(func() error { return c.WriteRaw(req.Content) }, sent)
	}
	if x.Stream = resp.Stream; resp.Stream == nil {
		x.release()
	} else {
		resp.Stream = x
	}
	return resp, true, nil
}

func (x *exchange) roundTrip(ack func()) (resp *http1.Response, written bool, err error) {
	rest, written, err := x.conn.http.WriteRequest(x.request, x.endpoint.address.Host)
	if x.writeErr = err; !written {
		return nil, false, err
	}
	if rest != nil {
		x.send(rest, nil) // the app may answer while it reads, or without reading
	}
	resp, err = x.conn.http.ReadResponse(x.request, func(status int) {
		if status == http.StatusProcessing {
			ack()
		}
	})
	return resp, true, err
}

// send writes beside the reading. If the caller's body breaks off, the app must not take what it got for all of it.
func (x *exchange) send(write func() error, sent chan<- error) {
	x.sending = make(chan struct{})
	go func() {
		err := write()
		if x.writeErr = err; errors.Is(err, http1.ErrSource) {
			x.cut()
		}
		if close(x.sending); sent != nil {
			sent <- err
		}
	}()
}

func (x *exchange) cut() { host.Reset(x.conn.raw) }

// Close implements http1.Stream.
func (x *exchange) Close() {
	x.Stream.Close()
	x.release()
}

func (x *exchange) release() {
	x.released.Do(func() {
		whole := x.unwatch()
		if x.sending != nil {
			select {
			case <-x.sending:
			default:
				whole = false
				x.cut()
				x.request.Close()
				<-x.sending
			}
		}
		if whole && x.writeErr == nil && !x.conn.http.Unread() {
			x.endpoint.pool.put(x.conn)
		} else {
			x.cut()
		}
	})
}
