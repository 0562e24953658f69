// Package dial gets from addresses to one link. It looks names up, races addresses and transports, says what answers
// in a broker's place, and keeps score of what the path lets through. Whom to trust and what to show is in the
// tls.Config that it is given, and what is said on the link is its caller's affair.
//
// A Dialer makes links, a Retry spaces its attempts, and a Pilot says when a link in use should give way to another.
// A Scout runs errands that must leave the score alone.
package dial

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/hostnet"
)

const (
	// maxRestarts bounds how often a change of network starts a dial afresh, so that a flapping route cannot starve it.
	maxRestarts = 2
	// movePatience is how long a move tries each host, since the one that it comes from will not wait for long.
	movePatience = 2 * time.Second
	// noteEvery spaces the notes that are left with a stranger.
	noteEvery = 10 * time.Minute
)

// Config says by which means a link may be sought.
type Config struct {
	Transport  link.Transport // empty to prefer QUIC and fall back
	Nameserver string         // empty for the system's
	Keepalive  time.Duration
	DialTCP    func(ctx context.Context, network, address string) (net.Conn, error) // nil for a plain socket
}

// Target is whom to dial.
type Target struct {
	Hosts []string // host:port; any one will do
	Known Place    // where the last link led, if anywhere
	// TLS refuses a server with a *tls.CertificateVerificationError if that is not who is wanted, and a dial then gives
	// a *StrangerError. Any other error of its own is passed on.
	TLS *tls.Config
}

// Place is where a link has led. It is tried first, and its address stands in when DNS fails.
type Place struct {
	Host, Address string
	Clustered     bool
}

// Link is a connection that a Dialer has made.
type Link struct {
	*link.Conn
	Host string // as it was dialled

	// The greeting sets these.
	Clustered bool            // the other end is one of several equals, over which machines should spread
	Retired   <-chan struct{} // closed when the other end is about to go

	greeted   time.Time
	roundTrip time.Duration // of the greeting
}

// Place returns where the link leads.
func (l *Link) Place() Place { return Place{l.Host, l.RemoteAddr().String(), l.Clustered} }

func (l *Link) address() netip.AddrPort {
	address, _ := netip.ParseAddrPort(l.RemoteAddr().String())
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
}

// Dialer makes the links to one peer. With its Retry and its Pilot it belongs to one goroutine; only Watch and Detour
// run beside.
type Dialer struct {
	racer
	transport link.Transport
	resolver  resolver
	network   *hostnet.Watcher
	epoch     context.Context // of the network for which the score holds
	proxied   bool            // the host's routes may say nothing about the link
	tried     int             // addresses, at the last dial
	clustered bool            // as the last greeting said, which comes before any Place is known

	detoured atomic.Pointer[Detour] // the score's, for other goroutines
}

// New returns a Dialer that knows nothing of the path yet.
func New(config Config) *Dialer {
	network := hostnet.NewWatcher()
	return &Dialer{
		racer: newRacer(config), transport: config.Transport, resolver: newResolver(config.Nameserver),
		network: network, epoch: network.Epoch(), proxied: config.DialTCP != nil && config.Transport == link.TCP,
	}
}

func newRacer(config Config) racer {
	r := racer{dialTCP: config.DialTCP, keepalive: config.Keepalive, notes: rate.NewLimiter(rate.Every(noteEvery), 1)}
	if r.dialTCP == nil {
		r.dialTCP = (&net.Dialer{KeepAlive: -1, Control: clampSegments}).DialContext
	}
	return r
}

// Watch follows the host's network until ctx ends, or returns why it cannot.
func (d *Dialer) Watch(ctx context.Context) error {
	if d.proxied {
		return nil
	}
	return d.network.Run(ctx)
}

// Detour returns what has come of loss on this network.
func (d *Dialer) Detour() Detour {
	if detour := d.detoured.Load(); detour != nil {
		return *detour
	}
	return ""
}

func (d *Dialer) showDetour() {
	if state := d.score.detour.state; state != d.Detour() {
		d.detoured.Store(new(state))
	}
}

// catchUp forgets what was learnt of a network that the host has left.
func (d *Dialer) catchUp() {
	if d.epoch.Err() != nil {
		d.epoch, d.score = d.network.Epoch(), score{}
		d.showDetour()
		d.resolver.noteMove()
	}
}

// Dial tries the hosts in turn, until greet accepts a link to one. A handshake alone proves nothing, since it completes
// before the server has looked at the client's certificate. Greet owns each link that it is given.
func (d *Dialer) Dial(ctx context.Context, target Target, how Search, greet func(*Link) error) (*Link, error) {
	if len(target.Hosts) == 0 {
		return nil, errors.New("no broker is set")
	}
	how = how.narrowed(d.transport)
	d.tried = 0
	var failure error
	for _, host := range how.order(target, d.clustered) {
		if how.Why >= Leaving {
			how.until = time.Now().Add(movePatience)
		}
		l, err := d.dialHost(ctx, host, target, how, greet)
		if err == nil {
			return l, nil
		}
		if !IsRefusal(err) {
			err = fmt.Errorf("cannot reach the broker at %s: %w", host, err)
		}
		failure = telling(failure, err)
	}
	return nil, failure
}

func (d *Dialer) dialHost(ctx context.Context, host string, target Target, how Search, greet func(*Link) error) (*Link, error) {
	conn, err := d.reach(ctx, host, target, how)
	if err != nil {
		return nil, err
	}
	l := &Link{Conn: conn, Host: host, greeted: time.Now()}
	if err := greet(l); err != nil {
		d.Ended(l, err)
		return nil, err
	}
	l.roundTrip, l.greeted, d.clustered = time.Since(l.greeted), time.Now(), l.Clustered
	return l, nil
}

// Ended tells how a link has fared. A cause of nil stands for one that has served to the last.
func (d *Dialer) Ended(l *Link, cause error) { d.score.noteEnd(l, cause) }

// reach looks a host up, and completes a handshake with it. It does not wait for answers on a network that is gone.
func (d *Dialer) reach(ctx context.Context, host string, target Target, how Search) (*link.Conn, error) {
	for range maxRestarts {
		d.catchUp()
		attempt, cancel := context.WithCancel(ctx)
		stop := context.AfterFunc(d.epoch, cancel)
		conn, err := d.attempt(attempt, host, target, how)
		unchanged := stop()
		cancel()
		if err == nil || unchanged {
			return conn, err
		}
	}
	d.catchUp()
	return d.attempt(ctx, host, target, how)
}

func (d *Dialer) attempt(ctx context.Context, host string, target Target, how Search) (conn *link.Conn, err error) {
	if how.until.IsZero() {
		defer func() { d.resolver.noteDial(host, err) }()
	} else {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, how.until)
		defer cancel()
	}
	addresses, err := d.resolver.lookUp(ctx, host, target.Known)
	if err != nil {
		return nil, err
	}
	var from netip.AddrPort
	if how.From != nil {
		from = how.From.address()
	}
	if addresses = interleave(arrange(addresses, from, how.Why)); len(addresses) == 0 {
		return nil, errors.New("it has no other address")
	}
	ips := make([]netip.Addr, len(addresses))
	for i, address := range addresses {
		ips[i] = address.Addr()
	}
	d.network.Follow(ips...)
	d.tried += len(addresses)
	return d.race(ctx, host, addresses, target.TLS, how)
}
