package server

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

// exchange is one request and its answer.
type exchange struct {
	*conn
	server  *Server
	request *http1.Request
	app     App // the connection's, with this request's login

	params    [2]string // the segments that the route leaves open, unescaped
	rest      string    // what follows the route in the request's target, as sent
	answered  bool
	requestID string // of a call

	release func() // of what watch has set up, if anything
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
	resp.Header = resp.Header.Add(localapi.HeaderError, string(e.Code))
	resp.Header = withRequestID(resp.Header, cmp.Or(e.RequestID, x.requestID))
	if e.Code == protocol.Busy {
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
