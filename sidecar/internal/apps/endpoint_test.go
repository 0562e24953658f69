package apps

import (
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// unwatched is a Progress that nobody follows.
type unwatched struct{}

func (unwatched) Reached() {}
func (unwatched) Ack()     {}

func TestParseAddress(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]Address{
		"http://127.0.0.1:9000/a%2Fb": {"http", "127.0.0.1:9000", "127.0.0.1:9000", "/a%2Fb"},
		"HTTPS://app.example":         {"https", "app.example:443", "app.example", ""},
		"http://[::1]/":               {"http", "[::1]:80", "[::1]", "/"},
		"unix:///run/app.sock":        {"unix", "/run/app.sock", "localhost", ""},
		"unix:///run/app.sock:/jobs":  {"unix", "/run/app.sock", "localhost", "/jobs"},
	} {
		if got, err := ParseAddress(text); err != nil || got != want {
			t.Errorf("%s: got %+v, error %v", text, got, err)
		}
	}
	for _, text := range []string{
		"127.0.0.1:80", "http://", "http://a:secret@b", "http://a/?q", "http://a/b c", "http://a:99999", "tcp://a", "tcp://a:1/b", "unix://app.sock", "unix://@a",
	} {
		if _, err := ParseAddress(text); !errors.Is(err, protocol.InvalidRequest) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestEveryDialIsVetted(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	serve := func(network, address string) net.Addr {
		listener, err := net.Listen(network, address)
		if err != nil {
			t.Fatal(err)
		}
		server := &httptest.Server{Listener: listener, Config: &http.Server{
			Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) { requests.Add(1) }),
		}}
		server.Start()
		t.Cleanup(server.Close)
		return listener.Addr()
	}
	unix, tcp := serve("unix", filepath.Join(t.TempDir(), "a")), serve("tcp", "127.0.0.1:0")
	me, stranger := uint32(os.Geteuid()), uint32(os.Geteuid()+1)
	for _, c := range []struct {
		url     string
		owner   *uint32
		own     net.Addr
		refusal string
	}{
		// This process counts as privileged. Sockets that other users serve need root, and are in the system tests.
		{"unix://" + unix.String(), nil, tcp, ""},
		{"unix://" + unix.String(), &me, tcp, "served by a privileged user"},
		{"unix://" + unix.String(), &stranger, tcp, "served by a privileged user"},
		{"unix://" + unix.String(), nil, unix, "own sockets"},
		{"http://" + tcp.String(), &stranger, unix, ""},
		{"http://" + tcp.String(), nil, tcp, "own sockets"},
		{"http://" + tcp.String(), nil, &net.TCPAddr{IP: net.IPv6unspecified, Port: tcp.(*net.TCPAddr).Port}, "own sockets"},
	} {
		address, err := ParseAddress(c.url)
		if err != nil {
			t.Fatal(err)
		}
		var own OwnSockets
		own.Add(c.own)
		endpoint := NewEndpoint(address, c.owner, &own)
		_, err = endpoint.Deliver(t.Context(), &http1.Request{Method: "GET"}, unwatched{})
		endpoint.Close()
		delivered := requests.Swap(0) == 1
		refused := errors.Is(err, protocol.HandlerUnreachable) && strings.Contains(err.Error(), c.refusal)
		if delivered != (c.refusal == "") || refused == delivered {
			t.Errorf("%+v: got %v; delivered: %v", c, err, delivered)
		}
	}
}

func TestAnUnprivilegedHandlersNameMustResolveToLoopback(t *testing.T) {
	t.Parallel()
	for address, want := range map[string]bool{
		"127.9.9.9:80": true, "[::1]:80": true, "[::ffff:127.0.0.1]:80": true, "192.0.2.1:80": false, "0.0.0.0:80": false, "[2001:db8::1]:80": false,
	} {
		if err := onlyLoopback("tcp", address, nil); (err == nil) != want {
			t.Errorf("%s: got %v", address, err)
		}
	}
}
