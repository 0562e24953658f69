package web

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyASlowBodyRunsOutOfPatience(t *testing.T) {
	t.Parallel()
	for request, want := range map[string]int{
		"GET / HTTP/1.1\r\nHost: hub\r\n\r\n":                        http.StatusOK,
		"POST / HTTP/1.1\r\nHost: hub\r\nContent-Length: 1\r\n\r\nx": http.StatusOK,
		"POST / HTTP/1.1\r\nHost: hub\r\nContent-Length: 2\r\n\r\nx": http.StatusRequestTimeout,
	} {
		synctest.Test(t, func(t *testing.T) {
			s := New(Config{Console: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				_, err := io.ReadAll(req.Body)
				if time.Sleep(2 * readPatience); err != nil || req.Context().Err() != nil {
					w.WriteHeader(http.StatusRequestTimeout)
				}
			})})
			ctx, stop := context.WithCancel(t.Context())
			var running sync.WaitGroup
			running.Go(func() { _ = s.Run(ctx) })
			near, far := net.Pipe()
			defer func() { _ = near.Close(); stop(); running.Wait() }()
			s.conns <- far
			_, _ = io.WriteString(near, request)
			resp, err := http.ReadResponse(bufio.NewReader(near), nil)
			if err != nil {
				t.Fatal(err)
			}
			if _ = resp.Body.Close(); resp.StatusCode != want {
				t.Errorf("%q: got %d, want %d", request, resp.StatusCode, want)
			}
		})
	}
}

func TestOnlyATrustedProxyNamesTheVisitor(t *testing.T) {
	t.Parallel()
	site := Site{Proxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	for _, c := range []struct {
		remote    string
		forwarded []string
		want      string
	}{
		{"192.0.2.1:1", []string{"192.0.2.2"}, "192.0.2.1"},
		{"10.0.0.1:1", nil, "10.0.0.1"},
		{"10.0.0.1:1", []string{"192.0.2.9, 192.0.2.2, 10.0.0.2"}, "192.0.2.2"},
		{"[::ffff:10.0.0.1]:1", []string{"192.0.2.9", "192.0.2.2"}, "192.0.2.2"},
		{"10.0.0.1:1", []string{"192.0.2.2:4711"}, "192.0.2.2"},
		{"10.0.0.1:1", []string{"[2001:db8::1]:4711"}, "2001:db8::1"},
		{"10.0.0.1:1", []string{"192.0.2.9, unknown"}, "10.0.0.1"},
	} {
		if got := site.Visitor(&http.Request{RemoteAddr: c.remote, Header: http.Header{"X-Forwarded-For": c.forwarded}}).Address; got != c.want {
			t.Errorf("%v: got %s", c, got)
		}
	}
}
