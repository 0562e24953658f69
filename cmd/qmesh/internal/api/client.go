// Package api is the CLI's client for a daemon's socket.
package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// Client talks to one socket.
type Client struct {
	Socket    string
	Token     string // of a login, if there is one
	transport http.RoundTripper
}

// None is the body of a request or a response that has none.
type None = struct{}

// New connects nothing yet.
func New(socket string) *Client {
	c := &Client{Socket: socket}
	c.transport = &http.Transport{
		DialContext:         func(ctx context.Context, _, _ string) (net.Conn, error) { return c.Dial(ctx) },
		DisableCompression:  true,
		MaxIdleConnsPerHost: 64,
	}
	return c
}

// Over returns a client that has no socket, and names the place in its errors.
func Over(place string, transport http.RoundTripper) *Client {
	return &Client{Socket: place, transport: transport}
}

// Failing returns one whose every request gives the error.
func Failing(err error) *Client { return Over("", failing{err}) }

type failing struct{ error }

func (f failing) RoundTrip(*http.Request) (*http.Response, error) { return nil, f.error }

// Dial opens a connection. Its error says what to do.
func (c *Client) Dial(ctx context.Context) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Socket)
	switch {
	case err == nil:
		return conn, nil
	case errors.Is(err, fs.ErrPermission):
		return nil, &localapi.Error{Code: protocol.NotAllowed, Message: "this user may not open " + c.Socket, Hint: accessHint(c.Socket)}
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		service := "qmesh-sidecar"
		if c.Socket == localapi.DefaultAdminSocket {
			service = "qmesh-broker"
		}
		return nil, protocol.Errorf(protocol.BrokerUnreachable, "nothing listens on %s", c.Socket).
			WithHint("start the daemon (sudo systemctl start %s), or name its socket with --socket", service)
	}
	return nil, err
}

// accessHint names the group that may open the socket, or the nearest folder above it that can be looked at.
func accessHint(path string) string {
	info, err := os.Stat(path)
	for err != nil && path != filepath.Dir(path) {
		path = filepath.Dir(path)
		info, err = os.Stat(path)
	}
	if err != nil || info.Mode().Perm()&0o070 == 0 {
		return "run the command with sudo"
	}
	name := strconv.FormatUint(uint64(info.Sys().(*syscall.Stat_t).Gid), 10)
	if group, err := user.LookupGroupId(name); err == nil {
		name = group.Name
	}
	return fmt.Sprintf("join the group %[1]s (sudo usermod -aG %[1]s $USER) and log in again, or run the command with sudo", name)
}

// NewRequest returns a request whose target is sent exactly as given.
func NewRequest(ctx context.Context, method, target string, body io.Reader) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://qmesh", body)
	if err != nil {
		return nil, err
	}
	req.URL.Opaque, req.URL.RawQuery, req.URL.ForceQuery = strings.Cut(target, "?")
	req.Header["User-Agent"] = nil
	return req, nil
}

// Do returns an app's answer whatever its status, and an error of the mesh as a *localapi.Error.
func (c *Client) Do(req *http.Request) (*http.Response, error) {
	if c.Token != "" {
		req.Header.Set(localapi.HeaderToken, c.Token)
	}
	resp, err := c.transport.RoundTrip(req)
	if err != nil || resp.Header.Get(localapi.HeaderError) == "" {
		return resp, err
	}
	defer resp.Body.Close()
	failure := protocol.Errorf(protocol.Code(resp.Header.Get(localapi.HeaderError)), "%s", resp.Status)
	_ = json.NewDecoder(resp.Body).Decode(failure) // the answer to a HEAD has no body
	failure.RequestID = resp.Header.Get(localapi.HeaderRequestID)
	return nil, failure
}

// Get fetches JSON.
func Get[Out any](ctx context.Context, c *Client, target string) (Out, error) {
	out, _, err := Exchange[Out](ctx, c, http.MethodGet, target, (*None)(nil))
	return out, err
}

// Send sends JSON, unless in is nil, and returns the JSON of the answer.
func Send[Out, In any](ctx context.Context, c *Client, method, target string, in *In) (Out, error) {
	out, _, err := Exchange[Out](ctx, c, method, target, in)
	return out, err
}

// Delete removes something.
func Delete(ctx context.Context, c *Client, target string) error {
	_, err := Send[None](ctx, c, http.MethodDelete, target, (*None)(nil))
	return err
}

// Exchange is Send with the answer's status.
func Exchange[Out, In any](ctx context.Context, c *Client, method, target string, in *In) (out Out, status int, err error) {
	var body []byte
	if in != nil {
		if body, err = json.Marshal(in); err != nil {
			return out, 0, err
		}
	}
	req, err := NewRequest(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return out, 0, err
	}
	return Answer[Out](c, req)
}

// Answer makes a request, and returns the JSON and the status of its answer.
func Answer[Out any](c *Client, req *http.Request) (out Out, status int, err error) {
	resp, err := c.Do(req)
	if err != nil {
		return out, 0, err
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusNoContent {
		return out, resp.StatusCode, nil
	}
	if err := json.NewDecoder(resp.Body).Decode(&out); err != nil || resp.StatusCode/100 != 2 {
		return out, resp.StatusCode, fmt.Errorf("%s gave an answer (%s) that is not qmesh's", c.Socket, resp.Status)
	}
	return out, resp.StatusCode, nil
}

// Path joins a route and the names in it, each escaped.
func Path(format string, names ...string) string {
	for _, name := range names {
		format = strings.Replace(format, "{}", url.PathEscape(name), 1)
	}
	return format
}
