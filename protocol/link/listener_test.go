package link

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const patience = 30 * time.Second

func TestMain(m *testing.M) {
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	goleak.VerifyTestMain(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func receive[T any](t *testing.T, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatalf("not within %v: %s", patience, what)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("not within %v: %s", patience, what)
		}
	}
}

// hub is a Listener on loopback that runs each link until the test ends.
type hub struct {
	Listener
	t        *testing.T
	accepted chan *end
	refusals chan error
	prepare  chan func(*Conn) // for the next link, before it runs
}

func newHub(t *testing.T) *hub {
	ca, err := pki.DeriveTokenKey("a token for a test").CA()
	must(t, err)
	cert, err := ca.ServerCertificate(time.Now())
	must(t, err)
	h := &hub{t: t, accepted: make(chan *end, 8), refusals: make(chan error, 64), prepare: make(chan func(*Conn), 1)}
	h.TLS, h.Keepalive = &tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{protocol.ALPNQmesh}}, 10*time.Second
	h.Refused = func(_ net.Addr, err error) { h.refusals <- err }
	h.UDP, err = new(net.ListenConfig).ListenPacket(t.Context(), "udp", "127.0.0.1:0")
	must(t, err)
	h.TCP, err = new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	served := make(chan error, 1)
	go func() {
		served <- h.Serve(t.Context(), func(conn *Conn) {
			select {
			case prepare := <-h.prepare:
				prepare(conn)
			default:
			}
			e := newEnd(t, conn)
			h.accepted <- e
			e.run()
		})
	}()
	t.Cleanup(func() { must(t, <-served) })
	return h
}

func (h *hub) dial(ctx context.Context, transport Transport, alpn string) (*Conn, error) {
	config := &tls.Config{InsecureSkipVerify: true, NextProtos: []string{alpn}}
	if transport == QUIC {
		return DialQUIC(ctx, h.UDP.LocalAddr().(*net.UDPAddr), config, h.Keepalive, nil)
	}
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", h.TCP.Addr().String())
	if err != nil {
		return nil, err
	}
	return DialTCP(ctx, socket, config)
}

func (h *hub) awaitHandshakes(want int) {
	h.t.Helper()
	for end := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		h.handshakes.mu.Lock()
		total := h.handshakes.total
		h.handshakes.mu.Unlock()
		if total == want {
			return
		}
		if time.Now().After(end) {
			h.t.Fatalf("%d handshakes are counted, want %d", total, want)
		}
	}
}

func onBothTransports(t *testing.T, test func(*testing.T, Transport)) {
	t.Helper()
	for _, transport := range []Transport{QUIC, TCP} {
		t.Run(string(transport), func(t *testing.T) {
			t.Parallel()
			test(t, transport)
		})
	}
}

func TestHandshakesFromOneAddressAreLimited(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	var stalled []io.Closer
	for range protocol.MaxHandshakesPerAddress {
		socket, err := new(net.Dialer).DialContext(t.Context(), "tcp", h.TCP.Addr().String())
		must(t, err)
		defer socket.Close()
		stalled = append(stalled, socket)
	}
	h.awaitHandshakes(protocol.MaxHandshakesPerAddress)
	for _, transport := range []Transport{QUIC, TCP} {
		if conn, err := h.dial(t.Context(), transport, protocol.ALPNQmesh); err == nil {
			conn.Discard()
			t.Fatalf("a handshake over %s passed the limit", transport)
		}
		if err := receive(t, "the refusal", h.refusals); !errors.Is(err, protocol.Busy) || !strings.Contains(err.Error(), "from one address") {
			t.Fatalf("the refusal is: %v", err)
		}
	}

	neighbour := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	socket, err := neighbour.DialContext(t.Context(), "tcp", h.TCP.Addr().String())
	must(t, err)
	conn, err := DialTCP(t.Context(), socket, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{protocol.ALPNQmesh}})
	must(t, err)
	conn.Discard()
	receive(t, "the neighbour's link", h.accepted)

	must(t, stalled[0].Close())
	h.awaitHandshakes(protocol.MaxHandshakesPerAddress - 1)
	h.connect(QUIC) // in a crowd, so it first proves its address
}

func TestAHandshakeThatEndsEitherWayIsNoLongerCounted(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport Transport) {
		h := newHub(t)
		if conn, err := h.dial(t.Context(), transport, "another"); err == nil {
			conn.Discard()
			t.Fatal("an unknown protocol was accepted")
		}
		h.connect(transport)
		h.awaitHandshakes(0)
	})
}

func TestHandshakesAreLimitedInAllAndByIPv6Network(t *testing.T) {
	t.Parallel()
	var h handshakes
	begin := func(format string, i int) (func(), error) {
		return h.begin(net.UDPAddrFromAddrPort(netip.MustParseAddrPort(fmt.Sprintf(format, i))))
	}
	for i := range protocol.MaxHandshakesPerAddress {
		_, err := begin("[2001:db8::%x]:1", i)
		must(t, err)
	}
	if _, err := begin("[2001:db8::1:%x]:1", 0); !errors.Is(err, protocol.Busy) {
		t.Fatalf("one more from the same network: %v", err)
	}
	var finish func()
	for i := range protocol.MaxHandshakes - protocol.MaxHandshakesPerAddress {
		var err error
		finish, err = begin("[2001:db8:1:%x::1]:1", i)
		must(t, err)
	}
	finish()
	finish()
	_, err := begin("192.0.2.%d:1", 1)
	must(t, err)
	if _, err := begin("192.0.2.%d:1", 2); !errors.Is(err, protocol.Busy) {
		t.Fatalf("one more in all: %v", err)
	}
}
