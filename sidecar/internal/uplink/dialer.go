package uplink

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/hostnet"
)

const (
	// A QUIC link that falls silent sooner than this after its handshake is a strike against UDP on this path.
	soundLink  = 2 * time.Minute
	maxStrikes = 10
	// maxRestarts bounds how often a change of network starts a dial afresh, so that a flapping route cannot starve it.
	maxRestarts = 2
	// noteEvery spaces the notes that are left with a stranger.
	noteEvery = 10 * time.Minute
)

// search narrows the ways to a broker.
type search struct {
	only link.Transport // empty for both
	// from is the link that this one is to follow. Its broker is tried last if it was lost or is leaving, never if it
	// only wants fewer machines, and else first.
	from    *Session
	why     departure
	until   time.Time     // if set, no handshake goes on past it; a hello does, since the broker may already send calls
	glance  time.Duration // if set, QUIC is given up unless something comes back within it
	hurried bool          // the broker restarts, so its silence says nothing of the path
}

type departure int

const (
	staying departure = iota
	lostLink
	brokerLeaving
	brokerFull
)

// movePatience is how long a move tries each broker, since the one that it comes from will not wait for long.
const movePatience = 2 * time.Second

// arrange shuffles the choices, so that machines spread over several brokers, and then places the one that it comes from.
func arrange[T comparable](choices []T, from T, why departure) []T {
	others := slices.DeleteFunc(slices.Clone(choices), func(choice T) bool { return choice == from })
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	switch {
	case len(others) == len(choices) || why == brokerFull:
		return others
	case why == staying:
		return append([]T{from}, others...)
	}
	return append(others, from)
}

// dialer finds a broker and races the ways to it.
type dialer struct {
	resolver  resolver
	dialTCP   func(ctx context.Context, network, address string) (net.Conn, error)
	keepalive time.Duration
	network   *hostnet.Watcher // nil in a dialer that only races
	epoch     context.Context  // of the network for which the strikes, the hush and hadQUIC hold
	notes     *rate.Limiter
	tried     int // addresses, at the last opening
	hush      hush
	strikes   int
	hadQUIC   bool // the last link was over it
	clustered bool // the last broker that said hello is one of several, which enrolment shows before anything is stored
}

func newDialer(config Config) dialer {
	d := dialer{resolver: newResolver(config.Nameserver), dialTCP: config.DialTCP, keepalive: config.Keepalive, notes: rate.NewLimiter(rate.Every(noteEvery), 1)}
	if d.dialTCP == nil {
		d.dialTCP = (&net.Dialer{KeepAlive: -1, Control: clampSegments}).DialContext
	}
	return d
}

// newRoamingDialer returns one that minds the host's network, while watch runs.
func newRoamingDialer(config Config) dialer {
	d := newDialer(config)
	d.network = hostnet.NewWatcher()
	d.epoch = d.network.Epoch()
	return d
}

func watch(ctx context.Context, network *hostnet.Watcher, logger *slog.Logger) {
	if err := network.Run(ctx); err != nil {
		logger.Warn("cannot watch this host's network, so only heartbeats will tell of a change; a systemd unit needs "+
			"AF_NETLINK in RestrictAddressFamilies", "error", err)
	}
}

// catchUp forgets what was learnt of a network that the host has left.
func (d *dialer) catchUp() {
	if d.epoch.Err() != nil {
		d.epoch, d.strikes, d.hadQUIC, d.hush, d.resolver.moved = d.network.Epoch(), 0, false, hush{}, time.Now()
		clear(d.resolver.failed)
	}
}

func (d *dialer) inquest(host string, address netip.AddrPort) inquest {
	return inquest{dialTCP: d.dialTCP, host: host, address: address, mayNote: d.notes.Allow}
}

// noteEnd keeps score, since some firewalls let a handshake through and drop what follows.
func (d *dialer) noteEnd(s *Session, cause error) {
	d.hadQUIC = s.conn.Transport() == link.QUIC
	switch {
	case !d.hadQUIC:
	case isSilence(cause) && time.Since(s.greeted) < soundLink:
		d.strikes = min(d.strikes+1, maxStrikes)
	default:
		d.strikes = 0
	}
}

// quicPenalty is how long a link stays on TCP before it looks for QUIC.
func (d *dialer) quicPenalty() time.Duration { return min(2*time.Second<<d.strikes, glanceEvery) }

// reach looks a broker up, and completes a handshake with it. It does not wait for answers on a network that is gone.
func (d *dialer) reach(ctx context.Context, broker string, good lastGood, config *tls.Config, how search) (*link.Conn, error) {
	for range maxRestarts {
		d.catchUp()
		attempt, cancel := context.WithCancel(ctx)
		stop := context.AfterFunc(d.epoch, cancel)
		conn, err := d.attempt(attempt, broker, good, config, how)
		unchanged := stop()
		cancel()
		if err == nil || unchanged {
			return conn, err
		}
	}
	d.catchUp()
	return d.attempt(ctx, broker, good, config, how)
}

func (d *dialer) attempt(ctx context.Context, broker string, good lastGood, config *tls.Config, how search) (conn *link.Conn, err error) {
	if how.until.IsZero() {
		defer func() { d.resolver.noteDial(broker, err) }()
	} else {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, how.until)
		defer cancel()
	}
	addresses, err := d.resolver.lookUp(ctx, broker, good)
	if err != nil {
		return nil, err
	}
	var from netip.AddrPort
	if how.from != nil {
		from = addressOf(how.from.conn)
	}
	if addresses = interleave(arrange(addresses, from, how.why)); len(addresses) == 0 {
		return nil, errors.New("it has no other address")
	}
	hosts := make([]netip.Addr, len(addresses))
	for i, address := range addresses {
		hosts[i] = address.Addr()
	}
	d.network.Follow(hosts...)
	d.tried += len(addresses)
	host, _, _ := net.SplitHostPort(broker)
	config.ServerName = cmp.Or(config.ServerName, host)
	return d.race(ctx, host, addresses, config, how)
}

func addressOf(conn *link.Conn) netip.AddrPort {
	address, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
}

// interleave alternates IPv6 and IPv4, so that a broken family costs one stagger and not many. Each keeps its order.
func interleave(addresses []netip.AddrPort) []netip.AddrPort {
	for i := 1; i < len(addresses); i++ {
		other := func(a netip.AddrPort) bool { return a.Addr().Is4() != addresses[i-1].Addr().Is4() }
		if at := slices.IndexFunc(addresses[i:], other); at > 0 {
			next := addresses[i+at]
			copy(addresses[i+1:], addresses[i:i+at])
			addresses[i] = next
		}
	}
	return addresses
}

// open tries the brokers in turn until one says hello. Those of a cluster come in random order, and others from the one
// that last worked.
func (u *Uplink) open(ctx context.Context, brokers []string, config *tls.Config, how search) (*Session, error) {
	good := u.identity().LastGood
	switch first := slices.Index(brokers, good.Broker); {
	case how.from != nil && how.from.terms.Clustered:
		brokers = arrange(brokers, how.from.broker, min(how.why, brokerLeaving)) // its name may have other addresses
	case good.Clustered || u.dialer.clustered:
		brokers = arrange(brokers, "", staying)
	case first >= 0:
		brokers = slices.Concat(brokers[first:], brokers[:first])
	}
	u.dialer.tried = 0
	failure := error(nil)
	for _, broker := range brokers {
		if how.why >= brokerLeaving {
			how.until = time.Now().Add(movePatience)
		}
		s, err := u.openAt(ctx, broker, good, config.Clone(), how)
		if err == nil {
			u.dialer.clustered = s.terms.Clustered
			return s, nil
		}
		if !isRefusal(err) {
			err = fmt.Errorf("cannot reach the broker at %s: %w", broker, err)
		}
		failure = telling(failure, err)
	}
	if failure == nil {
		failure = errors.New("no broker is set")
	}
	return nil, failure
}

func (u *Uplink) openAt(ctx context.Context, broker string, good lastGood, config *tls.Config, how search) (*Session, error) {
	conn, err := u.dialer.reach(ctx, broker, good, config, how)
	if err != nil {
		return nil, err
	}
	s := u.newSession(conn, broker)
	if err := s.greet(ctx); err != nil {
		u.dialer.noteEnd(s, err)
		return nil, err
	}
	return s, nil
}
