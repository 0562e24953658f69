package meshtest

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"syscall"
	"testing"
)

// App serves a handler on loopback until the test ends, and returns its URL.
func App(t testing.TB, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server.URL
}

// Echo answers with the body that it was sent.
func Echo(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body)
}

// FreeAddress returns an address that stays free for UDP and TCP, also while its daemon restarts: its host is one of
// sixteen million on the loopback interface, and its port is below those that the kernel hands out.
func FreeAddress(t testing.TB) string {
	t.Helper()
	for range 100 {
		host, port := [4]byte{127, byte(1 + rand.N(254)), byte(rand.N(256)), byte(1 + rand.N(254))}, 10000+rand.N(20000)
		if canBind(t, &syscall.SockaddrInet4{Addr: host, Port: port}) {
			return fmt.Sprintf("%v:%d", net.IP(host[:]), port)
		}
	}
	t.Fatal("found no free address")
	return ""
}

// canBind never listens. A program that another test starts meanwhile holds a copy of the socket until its exec, and
// a listening one would keep the address taken for that long.
func canBind(t testing.TB, address syscall.Sockaddr) bool {
	t.Helper()
	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	Must(t, err)
	defer func() { Must(t, syscall.Close(socket)) }()
	Must(t, syscall.SetsockoptInt(socket, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1))
	return syscall.Bind(socket, address) == nil
}

// Scrape returns the metrics that a daemon serves at an address.
func Scrape(t testing.TB, address string) string {
	t.Helper()
	transport := &http.Transport{DisableKeepAlives: true}
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address+"/metrics", nil)
	Must(t, err)
	resp, err := transport.RoundTrip(req)
	Must(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	Must(t, err)
	return string(text)
}
