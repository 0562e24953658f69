package apps

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"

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

// Progress is told how a delivery goes.
type Progress interface {
	// Reached says that the app is about to get the request. It is called by the goroutine that delivers.
	Reached()
	// Ack says that the app is still at work.
	Ack()
}

// Deliver sends a request once, and blocks for the head of the answer, which must be closed. HandlerUnreachable means
// that no byte was written. It acks for each "102 Processing".
func (e *Endpoint) Deliver(ctx context.Context, req *http1.Request, progress Progress) (*http1.Response, error) {
	raw := req.Method == http.MethodConnect
	if raw != (e.address.Scheme == "tcp") {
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
		progress.Reached()
		trip := &http1.Trip{
			Conn: c.http, Request: &sent, Host: e.address.Host, Raw: raw,
			Cut: func() { host.Reset(c.raw) }, Done: func() { e.pool.put(c) },
			Interim: func(status int) {
				if status == http.StatusProcessing {
					progress.Ack()
				}
			},
		}
		idle := time.Since(c.idleSince)
		resp, written, err := trip.Run(ctx)
		switch {
		case err == nil:
			e.pool.noteAnswer(resp.Header)
			return resp, nil
		case written:
			if !fresh && ctx.Err() == nil {
				e.pool.noteLoss(idle)
			}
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
