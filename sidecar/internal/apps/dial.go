package apps

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

const (
	dialTimeout = 5 * time.Second
	// A Unix socket whose backlog is full refuses at once, where TCP would wait. These pauses do the waiting.
	firstDialPause = time.Millisecond
	lastDialPause  = 50 * time.Millisecond
)

var errOwnSocket = errors.New("that is one of the sidecar's own sockets")

// OwnSockets are those that the sidecar listens on. A handler that led to one would act with the sidecar's rights.
type OwnSockets struct {
	mu        sync.Mutex
	addresses []net.Addr
}

// Add notes a listener's address.
func (o *OwnSockets) Add(address net.Addr) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.addresses = append(o.addresses, address)
}

// Remove forgets it.
func (o *OwnSockets) Remove(address net.Addr) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.addresses = slices.DeleteFunc(o.addresses, func(own net.Addr) bool { return own.String() == address.String() })
}

// Has reports whether a connection to remote would reach the sidecar. The local address may be nil.
func (o *OwnSockets) Has(remote, local net.Addr) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.ContainsFunc(o.addresses, func(own net.Addr) bool {
		listening, isTCP := own.(*net.TCPAddr)
		if !isTCP {
			return remote.Network() == "unix" && sameFile(own.String(), remote.String())
		}
		to, isTCP := remote.(*net.TCPAddr)
		if !isTCP || to.Port != listening.Port {
			return false
		}
		from, _ := local.(*net.TCPAddr)
		thisHost := to.IP.IsLoopback() || from != nil && from.IP.Equal(to.IP)
		return to.IP.Equal(listening.IP) || listening.IP.IsUnspecified() && thisHost
	})
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return a == b || errA == nil && errB == nil && os.SameFile(first, second)
}

// conn is a connection to an app.
type conn struct {
	raw       net.Conn // below TLS
	http      *http1.Conn
	idleSince time.Time
}

func (e *Endpoint) dial(ctx context.Context) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	raw, err := e.connect(ctx)
	if err != nil {
		return nil, err
	}
	socket := raw
	if err = e.vet(raw); err == nil && e.address.Scheme == "https" {
		name, _, _ := net.SplitHostPort(e.address.Dial)
		secured := tls.Client(raw, &tls.Config{ServerName: name, MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}})
		socket, err = secured, secured.HandshakeContext(ctx)
	}
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return &conn{raw: raw, http: http1.NewConn(socket)}, nil
}

func (e *Endpoint) connect(ctx context.Context) (net.Conn, error) {
	var dialer net.Dialer
	if e.address.Scheme != "unix" {
		if e.owner != nil {
			dialer.Control = onlyLoopback
		}
		return dialer.DialContext(ctx, "tcp", e.address.Dial)
	}
	for pause := firstDialPause; ; pause = min(2*pause, lastDialPause) {
		raw, err := dialer.DialContext(ctx, "unix", e.address.Dial)
		if !errors.Is(err, syscall.EAGAIN) {
			return raw, err
		}
		time.Sleep(pause)
	}
}

// onlyLoopback sees the address after DNS, so no name can lead elsewhere.
func onlyLoopback(_, address string, _ syscall.RawConn) error {
	if to, err := netip.ParseAddrPort(address); err != nil || !to.Addr().Unmap().IsLoopback() {
		return errors.New("an unprivileged app's handler must be on the loopback interface")
	}
	return nil
}

// vet asks the kernel who answered, so that a path which was swapped after registration gains nothing.
func (e *Endpoint) vet(raw net.Conn) error {
	if e.own.Has(raw.RemoteAddr(), raw.LocalAddr()) {
		return errOwnSocket
	}
	if e.owner == nil || e.address.Scheme != "unix" {
		return nil
	}
	peer, err := host.PeerOf(raw)
	if err == nil && peer.Privileged() {
		err = errors.New("the socket is served by a privileged user, and an unprivileged app registered it")
	} else if err == nil && peer.UID != *e.owner {
		err = fmt.Errorf("the socket is not served by %s, who registered it", host.UserName(*e.owner))
	}
	return err
}
