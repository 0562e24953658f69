package dial

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/protocol/link"
)

const (
	// addressStagger is the head start of each address over the next (RFC 8305).
	addressStagger = 250 * time.Millisecond
	// headStart is that of the preferred transport: several round trips on most paths.
	headStart = 750 * time.Millisecond
	// longHeadStart follows it where UDP has brought an answer, or has carried the last link. That broker is likely slow,
	// as after a restart, and a second handshake would only make it slower.
	longHeadStart = 3 * time.Second
)

// racer completes handshakes.
type racer struct {
	dialTCP   func(ctx context.Context, network, address string) (net.Conn, error)
	keepalive time.Duration
	notes     *rate.Limiter
	score     score
}

func (r *racer) inquest(host string, address netip.AddrPort) inquest {
	name, _, _ := net.SplitHostPort(host)
	return inquest{dialTCP: r.dialTCP, name: name, address: address, mayNote: r.notes.Allow}
}

// race returns the first link whose handshake completes. The others are closed before they say hello, so the broker
// never takes one of them for the machine.
func (r *racer) race(ctx context.Context, host string, addresses []netip.AddrPort, config *tls.Config, how Search) (*link.Conn, error) {
	transports, hush := r.score.transports(how.only), &r.score.hush
	type result struct {
		conn *link.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results, ways := make(chan result), make([]*way, len(addresses))
	for j, address := range addresses {
		w := &way{
			inquest: r.inquest(host, address), config: config, keepalive: r.keepalive, heard: make(chan struct{}), failed: make(chan error, 1),
			patient: r.score.hadQUIC && transports[0] == link.QUIC, knocks: hush.holds(), glance: how.glance,
		}
		if hush.glanceDue() && how.only != link.TCP {
			hush.glanced, w.knocks, w.glance = time.Now(), false, glancePatience
		}
		ways[j] = w
		for i, transport := range transports {
			go func() {
				conn, err := w.dial(ctx, time.Duration(i)*headStart+time.Duration(j)*addressStagger, transport)
				results <- result{conn, err}
			}()
		}
	}
	var winner *link.Conn
	var failure error
	for range len(transports) * len(addresses) {
		switch got := <-results; {
		case got.err != nil:
			failure = telling(failure, got.err)
		case winner == nil:
			winner = got.conn
			cancel()
		default:
			got.conn.Discard()
		}
	}
	answered := slices.ContainsFunc(ways, func(w *way) bool { return isClosed(w.heard) })
	if answered || how.Why != Restarting && slices.ContainsFunc(ways, func(w *way) bool { return w.ignored }) {
		hush.note(answered)
	}
	if winner == nil {
		return nil, failure
	}
	return winner, nil
}

// way is one address in a race, on which TCP minds how QUIC fares.
type way struct {
	inquest
	config    *tls.Config
	keepalive time.Duration
	patient   bool
	knocks    bool          // QUIC starts only once a knock is answered
	glance    time.Duration // if set, QUIC is given up unless something comes back within it
	heard     chan struct{} // closed once UDP has brought an answer to the handshake
	failed    chan error    // takes QUIC's fault
	ignored   bool          // QUIC has waited in vain, and was not cut short
}

func (w *way) dial(ctx context.Context, delay time.Duration, transport link.Transport) (*link.Conn, error) {
	select {
	case <-time.After(delay):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// TLS 1.3 asks for the client's certificate once the server has proved its own. Only from then on is an alert the broker's.
	var proved atomic.Bool
	config := w.prepare(w.config)
	config.GetClientCertificate = func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		proved.Store(true)
		return w.config.GetClientCertificate(request)
	}
	connect, account := w.viaTCP, w.overTCP
	if transport == link.QUIC {
		connect, account = w.viaQUIC, w.overQUIC
	}
	conn, err := connect(ctx, config)
	if err != nil && !proved.Load() && ctx.Err() == nil {
		err = account(ctx, err)
	}
	return conn, err
}

func (w *way) viaQUIC(ctx context.Context, config *tls.Config) (conn *link.Conn, err error) {
	defer func() {
		if err != nil {
			w.ignored = IsSilence(err) && ctx.Err() == nil
			w.failed <- err
		}
	}()
	if w.knocks {
		if _, err = knock(ctx, w.address); errors.Is(err, errNoUDP) {
			_, err = knock(ctx, w.address)
		}
		if err != nil {
			return nil, err
		}
	}
	attempt, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	if w.glance > 0 {
		defer time.AfterFunc(w.glance, func() {
			if !isClosed(w.heard) {
				giveUp(errNoUDP)
			}
		}).Stop()
	}
	conn, err = link.DialQUIC(attempt, net.UDPAddrFromAddrPort(w.address), config, w.keepalive, func() { close(w.heard) })
	if err != nil && errors.Is(context.Cause(attempt), errNoUDP) {
		err = errNoUDP
	}
	return conn, err
}

func (w *way) viaTCP(ctx context.Context, config *tls.Config) (*link.Conn, error) {
	if w.patient || isClosed(w.heard) {
		select {
		case err := <-w.failed:
			if link.IsCrowded(err) {
				return nil, err
			}
		case <-time.After(longHeadStart):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	patience, cancel := context.WithTimeout(ctx, link.HandshakeTimeout)
	defer cancel()
	socket, err := w.dialTCP(patience, "tcp", w.address.String())
	if err != nil {
		return nil, err
	}
	return link.DialTCP(ctx, socket, config)
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
