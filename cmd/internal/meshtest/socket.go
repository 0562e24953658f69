package meshtest

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// Socket talks to a daemon as an app does. The methods that return no error fail the test.
type Socket struct {
	T         testing.TB
	Path      string
	transport *http.Transport
}

// NewSocket connects nothing yet.
func NewSocket(t testing.TB, path string) *Socket {
	s := &Socket{T: t, Path: path, transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", path)
		},
		DisableCompression: true, MaxIdleConnsPerHost: 256,
	}}
	t.Cleanup(s.CloseIdle)
	return s
}

// CloseIdle drops the kept connections, as is needed after the daemon has stopped.
func (s *Socket) CloseIdle() { s.transport.CloseIdleConnections() }

// Dial returns a bare connection, which is closed with the test.
func (s *Socket) Dial() net.Conn {
	s.T.Helper()
	conn, err := s.transport.DialContext(s.T.Context(), "", "")
	Must(s.T, err)
	s.T.Cleanup(func() { _ = conn.Close() })
	return conn
}

// Open sends the target exactly as given, and returns the response unread. Headers come as name, value, name, ...
func (s *Socket) Open(ctx context.Context, method, target string, body io.Reader, headers ...string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://qmesh", body)
	if err != nil {
		return nil, err
	}
	req.URL.Opaque, req.URL.RawQuery, req.URL.ForceQuery = strings.Cut(target, "?")
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	return s.transport.RoundTrip(req)
}

// Reply is a response with its body read. Err is set if the exchange broke, and then Status may be 0.
type Reply struct {
	t      testing.TB
	Status int
	Header http.Header
	Body   string
	Err    error
}

// Do makes a request. It never fails the test itself, so any goroutine may call it.
func (s *Socket) Do(method, target, body string, headers ...string) Reply {
	ctx, cancel := context.WithTimeout(context.Background(), 2*Patience)
	defer cancel()
	resp, err := s.Open(ctx, method, target, strings.NewReader(body), headers...)
	if err != nil {
		return Reply{t: s.T, Err: err}
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	return Reply{t: s.T, Status: resp.StatusCode, Header: resp.Header, Body: string(data), Err: err}
}

// Call posts to an address such as "@printer/print/7".
func (s *Socket) Call(address, body string, headers ...string) Reply {
	return s.Do(http.MethodPost, "/v1/to/"+address, body, headers...)
}

// Succeeded reports whether the whole answer came, with a status of 2xx.
func (r Reply) Succeeded() bool { return r.Err == nil && r.Status/100 == 2 }

// Code returns the mesh's error code, or "".
func (r Reply) Code() protocol.Code { return protocol.Code(r.Header.Get(localapi.HeaderError)) }

// OK fails the test unless the reply has succeeded.
func (r Reply) OK() Reply {
	r.t.Helper()
	if !r.Succeeded() {
		r.t.Fatalf("got status %d, error %v: %.300s", r.Status, r.Err, r.Body)
	}
	return r
}

// Fails fails the test unless the reply is this error of the mesh, in its full form.
func (r Reply) Fails(code protocol.Code) localapi.Error {
	r.t.Helper()
	var failure localapi.Error
	err := json.Unmarshal([]byte(r.Body), &failure)
	if err != nil || r.Status != code.Status() || r.Code() != code || failure.Code != code || failure.Message == "" || failure.Hint == "" {
		r.t.Fatalf("want %s; got status %d, error %v: %.300s", code, r.Status, r.Err, r.Body)
	}
	return failure
}

// Decode returns the JSON of a reply that must have succeeded.
func Decode[T any](r Reply) (value T) {
	r.t.Helper()
	Must(r.t, json.Unmarshal([]byte(r.OK().Body), &value))
	return value
}

// JSON encodes a request's body.
func JSON[T any](value T) string {
	var text bytes.Buffer
	if err := json.NewEncoder(&text).Encode(value); err != nil {
		panic(err)
	}
	return text.String()
}

// Status returns a sidecar's status.
func (s *Socket) Status() localapi.Status {
	s.T.Helper()
	return Decode[localapi.Status](s.Do(http.MethodGet, "/v1/status", ""))
}

// Reaches waits for a sidecar's state.
func (s *Socket) Reaches(state localapi.State) {
	s.T.Helper()
	Until(s.T, "the sidecar is "+string(state), func() bool {
		var status localapi.Status
		return json.Unmarshal([]byte(s.Do(http.MethodGet, "/v1/status", "").Body), &status) == nil && status.State == state
	})
}

// Offer registers a device with one handler, which pulls if url is empty.
func (s *Socket) Offer(name, deviceType, message, url string) {
	s.T.Helper()
	s.Do(http.MethodPut, "/v1/devices/"+name, JSON(localapi.Device{Type: deviceType, Handlers: []localapi.Handler{{Message: message, URL: url}}})).OK()
}

// Approve approves a machine through this socket's admin API. Without roles, it keeps those that it has.
func (s *Socket) Approve(machine string, roles ...string) {
	s.T.Helper()
	s.Do(http.MethodPost, "/v1/admin/machines/"+machine+"/approve", JSON(localapi.Approval{Roles: roles})).OK()
}

// Machines returns the first page of the admin API's list.
func (s *Socket) Machines() []localapi.Machine {
	s.T.Helper()
	return Decode[localapi.MachineList](s.Do(http.MethodGet, "/v1/admin/machines", "")).Machines
}

// Audit returns the first page of the audit log.
func (s *Socket) Audit() []localapi.AuditEvent {
	s.T.Helper()
	return Decode[localapi.AuditLog](s.Do(http.MethodGet, "/v1/admin/audit", "")).Events
}
