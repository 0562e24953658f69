package server

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

// Nothing reads a connection while its request is served, so a hang-up is found by looking. A quick exchange ends
// before the first look, and costs no goroutine and no system call for it.
const (
	firstLook = 25 * time.Millisecond
	lastLook  = 400 * time.Millisecond
)

var errHungUp = errors.New("the app hung up")

// exchange is one request and its answer.
type exchange struct {
	*conn
	server  *Server
	request *http1.Request
	app     App // the connection's, with this request's login

	params   [2]string // the segments that the route leaves open, unescaped
	rest     string    // what follows the route in the request's target, as sent
	answered bool

	cancel context.CancelCauseFunc
	look   *time.Timer
	// tunnelling ends the looks: an app that closes a raw stream may have left bytes that must still be read.
	tunnelling atomic.Bool
}

// watch returns a context that ends with the exchange, or when the app hangs up. A route calls it once at most.
func (x *exchange) watch() context.Context {
	ctx, cancel := context.WithCancelCause(x.server.ctx)
	socket, pause := x.socket, firstLook
	var look *time.Timer
	armed := make(chan struct{})
	look = time.AfterFunc(pause, func() {
		switch <-armed; {
		case ctx.Err() != nil || x.tunnelling.Load():
		case host.HungUp(socket):
			cancel(errHungUp)
		default:
			pause = min(2*pause, lastLook)
			look.Reset(pause)
		}
	})
	close(armed)
	x.cancel, x.look = cancel, look
	return ctx
}

func (x *exchange) stopWatching() {
	if x.cancel != nil {
		x.cancel(nil)
		x.look.Stop()
	}
}

func (x *exchange) query() (url.Values, error) {
	parsed, err := url.Parse("/" + x.rest)
	if err == nil {
		var values url.Values
		if values, err = url.ParseQuery(parsed.RawQuery); err == nil {
			return values, nil
		}
	}
	return nil, protocol.Errorf(protocol.InvalidRequest, "the query is malformed")
}

// respond writes a response and closes it. After its first byte, a fault can only show as a cut connection.
func (x *exchange) respond(resp *http1.Response) (err error) {
	defer resp.Close()
	if x.server != nil && x.server.draining.Load() {
		x.http.CloseAfter()
	}
	if x.answered, err = x.http.WriteResponse(x.request, resp); errors.Is(err, http1.ErrSource) {
		return protocol.Errorf(protocol.HandlerFailed, "%v", err)
	}
	return err
}

func (x *exchange) fail(err error) {
	if x.answered {
		x.http.CloseAfter()
		host.Reset(x.socket)
		return
	}
	e := protocol.AsError(err)
	resp := jsonResponse(e.Code.Status(), e)
	if resp.Header = resp.Header.Add(localapi.HeaderError, string(e.Code)); e.Code == protocol.Busy {
		resp.Header = resp.Header.Add("Retry-After", "1")
	}
	_ = x.respond(resp) // the app has gone
}

func jsonResponse[T any](status int, value T) *http1.Response {
	header := http1.Header(nil).Add("Content-Type", "application/json")
	return &http1.Response{Status: status, Header: header, Content: http1.Content{Data: EncodeJSON(value)}}
}

func (x *exchange) noContent(err error) error {
	if err != nil {
		return err
	}
	return x.respond(&http1.Response{Status: http.StatusNoContent})
}

func readJSON[T any](x *exchange) (value T, err error) {
	body, err := x.body(protocol.MaxJSONSize)
	if err != nil {
		return value, err
	}
	return DecodeJSON[T](body)
}

func (x *exchange) body(limit int) ([]byte, error) {
	if x.request.Tunnels() {
		return nil, nil
	}
	body, err := x.request.ReadAll(limit)
	if err != nil {
		return nil, badRequest(err)
	}
	return body, nil
}

// badRequest turns a fault in reading a request into the mesh's error.
func badRequest(err error) error {
	if errors.Is(err, protocol.TooLarge) {
		return err
	}
	return protocol.Errorf(protocol.InvalidRequest, "%v", err)
}
