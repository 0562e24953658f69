package localapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"

	"github.com/qmesh/qmesh/localapi/internal/frames"
	"github.com/qmesh/qmesh/protocol"
)

// Client makes and handles calls through a sidecar. Its zero value uses $QMESH_SOCKET, or else DefaultSocket. It
// connects when it must, and again after a restart of the sidecar. It is safe for concurrent use.
//
// An error of the mesh is an *Error, which errors.Is matches against a code such as protocol.MachineOffline. An app's
// own answer is no error, whatever its status.
type Client struct {
	Socket string
	// Token is that of a login to a local account, if the app has one.
	Token string

	setup sync.Once
	http  *http.Transport

	connecting chan struct{} // holds a value while one goroutine connects
	mu         sync.Mutex
	session    *session
	closed     bool
}

// Request is a call. A handler finds the caller in the headers Qmesh-From, Qmesh-App and Qmesh-Role.
type Request struct {
	Target  string // "shop-1", "shop-1:front" or "@printer"
	Message string
	Method  string // POST if empty
	Path    string // behind the handler's prefix, with its query
	Header  http.Header
	Body    []byte
	// Where, if set, is a selector that narrows the machines, as the header Qmesh-Where does.
	Where string
}

// Response is the answer to a call. The caller finds who gave it in the headers Qmesh-From and Qmesh-Device,
// and the call's ID in Qmesh-Request-Id.
type Response struct {
	Status int // 200 if a handler leaves it out
	Header http.Header
	Body   []byte
}

func (c *Client) transport() *http.Transport {
	c.setup.Do(func() {
		c.connecting = make(chan struct{}, 1)
		c.http = &http.Transport{
			DialContext:        func(ctx context.Context, _, _ string) (net.Conn, error) { return c.dial(ctx) },
			DisableCompression: true,
			// A connection that was used before is what lets net/http send a request again, unasked.
			DisableKeepAlives: true,
		}
	})
	return c.http
}

func (c *Client) dial(ctx context.Context) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", cmp.Or(c.Socket, os.Getenv("QMESH_SOCKET"), DefaultSocket))
	if err != nil && ctx.Err() == nil {
		return nil, fmt.Errorf("%w: %w", protocol.Errorf(protocol.BrokerUnreachable, "cannot reach the sidecar"), err)
	}
	return conn, err
}

// Close ends the client's connection, and with it Handle, Serve and the small calls in flight.
func (c *Client) Close() error {
	c.mu.Lock()
	s := c.session
	c.closed = true
	c.mu.Unlock()
	if s != nil {
		s.close()
	}
	return nil
}

// Call makes a call and reads the whole answer. To stream, use Transport.
func (c *Client) Call(ctx context.Context, req Request) (*Response, error) {
	req = req.withSelector()
	if len(req.Body) > frames.MaxBody {
		resp, err := c.callOverHTTP(ctx, "/v1/to/", req) //nolint:bodyclose // readRest does
		if err != nil {
			return nil, err
		}
		body, err := readRest(nil, resp.Body)
		if err != nil {
			return nil, cmp.Or(ctx.Err(), ofCall(resp.Header, err))
		}
		return &Response{Status: resp.StatusCode, Header: resp.Header, Body: body}, nil
	}
	header, err := req.checkHead()
	if err == nil && hasSelector(req.Header) {
		err = c.checkSelectors(ctx)
	}
	if err != nil {
		return nil, err
	}
	return c.exchange(ctx, &frames.Frame{
		Kind: frames.Call, Target: req.Target, Message: req.Message, Method: req.Method, Path: []byte(req.Path), Header: header, Body: req.Body,
	})
}

// ofCall gives an error the request ID of the answer that it has cut short.
func ofCall(header http.Header, err error) error {
	if failure, ok := errors.AsType[*Error](err); ok {
		failure.RequestID = header.Get(HeaderRequestID)
	}
	return err
}

// Transport returns a RoundTripper that makes each request a call to the target, whatever host its URL has. Bodies
// stream, and upgrades such as WebSocket work.
func (c *Client) Transport(target, message string) http.RoundTripper {
	return roundTripper{c, route("/v1/to/", target, message)}
}

type roundTripper struct {
	client *Client
	route  string
}

func (t roundTripper) RoundTrip(req *http.Request) (*http.Response, error) {
	call := req.Clone(req.Context())
	call.Trailer = req.Trailer // whose values come while the body is read
	resp, err := t.client.send(call, t.route+req.URL.RequestURI())
	if err == nil {
		resp.Request = req
	}
	return resp, err
}

func route(prefix, target, message string) string {
	return prefix + url.PathEscape(target) + "/" + url.PathEscape(message)
}

func (c *Client) callOverHTTP(ctx context.Context, prefix string, call Request) (*http.Response, error) {
	if _, err := call.checkHead(); err != nil {
		return nil, err
	}
	if call.Path != "" && call.Path[0] != '/' && call.Path[0] != '?' {
		return nil, protocol.Errorf(protocol.InvalidRequest, "the path must start with /")
	}
	req, err := http.NewRequestWithContext(ctx, cmp.Or(call.Method, http.MethodPost), "", bytes.NewReader(call.Body))
	if err != nil {
		return nil, protocol.Errorf(protocol.InvalidRequest, "%v", err)
	}
	req.Header = call.Header.Clone()
	return c.send(req, route(prefix, call.Target, call.Message)+call.Path)
}

// fetch gets the rest of a body that did not fit into its frame.
func (c *Client) fetch(ctx context.Context, more string) (*http.Response, error) {
	return c.send((&http.Request{}).WithContext(ctx), "/v1/frames/bodies/"+more)
}

// ask makes a request to the sidecar itself.
func (c *Client) ask(ctx context.Context, method, target string, body []byte) (*Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, "", bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	resp, err := c.send(req, target)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if body, err = io.ReadAll(resp.Body); err != nil {
		return nil, uncertain(ctx, err)
	}
	return &Response{Status: resp.StatusCode, Header: resp.Header, Body: body}, nil
}

func askJSON[T any](ctx context.Context, c *Client, method, target string, body []byte) (answer T, err error) {
	resp, err := c.ask(ctx, method, target, body)
	if err == nil {
		err = json.Unmarshal(resp.Body, &answer)
	}
	return answer, err
}

// send changes req, and sends its target exactly as given.
func (c *Client) send(req *http.Request, target string) (*http.Response, error) {
	if hasSelector(req.Header) {
		if err := c.checkSelectors(req.Context()); err != nil {
			return nil, errors.Join(err, closeBody(req))
		}
	}
	req.Host, req.URL = "", &url.URL{Scheme: "http", Host: "qmesh"}
	req.URL.Opaque, req.URL.RawQuery, req.URL.ForceQuery = strings.Cut(target, "?")
	if req.Header == nil {
		req.Header = make(http.Header)
	}
	if _, set := req.Header["User-Agent"]; !set {
		req.Header["User-Agent"] = nil
	}
	if c.Token != "" {
		req.Header.Set(HeaderToken, c.Token)
	}
	resp, err := c.transport().RoundTrip(req)
	if err != nil {
		return nil, uncertain(req.Context(), err)
	}
	if err := meshError(resp); err != nil {
		return nil, err
	}
	return resp, nil
}

// meshError closes a response that is one.
func meshError(resp *http.Response) error {
	code := resp.Header.Get(HeaderError)
	if code == "" {
		return nil
	}
	defer resp.Body.Close()
	failure := protocol.Errorf(protocol.Code(code), "%s", resp.Status)
	_ = json.NewDecoder(resp.Body).Decode(failure) // the answer to a HEAD has no body
	failure.RequestID = resp.Header.Get(HeaderRequestID)
	return failure
}

// uncertain is the error of a request whose connection broke.
func uncertain(ctx context.Context, err error) error {
	if protocol.AsError(err).Code != protocol.Internal || ctx.Err() != nil {
		return cmp.Or(ctx.Err(), err)
	}
	return fmt.Errorf("%w: %w", protocol.Errorf(protocol.OutcomeUnknown, "the connection to the sidecar broke"), err)
}

func readRest(start []byte, rest io.ReadCloser) ([]byte, error) {
	defer rest.Close()
	all := bytes.NewBuffer(start)
	if _, err := all.ReadFrom(rest); err != nil {
		return nil, fmt.Errorf("%w: %w", protocol.Errorf(protocol.HandlerFailed, "the body broke off"), err)
	}
	return all.Bytes(), nil
}
