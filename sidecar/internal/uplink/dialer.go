package uplink

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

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
	// A QUIC link that falls silent sooner than this after its handshake is a strike against UDP on this path.
	soundLink  = 2 * time.Minute
	maxStrikes = 10
)

// search narrows the ways to a broker.
type search struct {
	only link.Transport // empty for both
	// from is the link that this one is to follow. Its broker is tried last if it was lost or is leaving, never if it
	// only wants fewer machines, and else first.
	from  *Session
	why   departure
	until time.Time // if set, no handshake goes on past it; a hello does, since the broker may already send calls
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
	strikes   int
	hadQUIC   bool // the last link was over it
	clustered bool // the last broker that said hello is one of several, which enrolment shows before anything is stored
}

func newDialer(config Config) dialer {
	d := dialer{resolver: newResolver(config.Nameserver), dialTCP: config.DialTCP, keepalive: config.Keepalive}
	if d.dialTCP == nil {
		d.dialTCP = (&net.Dialer{KeepAlive: -1, Control: clampSegments}).DialContext
	}
	return d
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
func (d *dialer) quicPenalty() time.Duration { return 2 * time.Second << d.strikes }

// reach looks a broker up, and completes a handshake with it.
func (d *dialer) reach(ctx context.Context, broker string, good lastGood, config *tls.Config, how search) (conn *link.Conn, err error) {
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
		from, _ = netip.ParseAddrPort(how.from.conn.RemoteAddr().String())
	}
	if addresses = interleave(arrange(addresses, netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), how.why)); len(addresses) == 0 {
		return nil, errors.New("it has no other address")
	}
	if config.ServerName == "" {
		config.ServerName, _, _ = net.SplitHostPort(broker)
	}
	return d.race(ctx, addresses, config, how.only)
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

// race returns the first link whose handshake completes. The others are closed before they say hello, so the broker
// never takes one of them for the machine.
func (d *dialer) race(ctx context.Context, addresses []netip.AddrPort, config *tls.Config, only link.Transport) (*link.Conn, error) {
	transports := []link.Transport{link.QUIC, link.TCP}
	if only != "" {
		transports = []link.Transport{only}
	} else if d.strikes > 1 {
		slices.Reverse(transports)
	}
	type result struct {
		conn *link.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan result)
	for j, address := range addresses {
		w := &way{dialer: d, address: address, config: config, patient: d.hadQUIC && transports[0] == link.QUIC, heard: make(chan struct{}), failed: make(chan error, 1)}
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
		switch r := <-results; {
		case r.err != nil:
			failure = telling(failure, r.err)
		case winner == nil:
			winner = r.conn
			cancel()
		default:
			r.conn.Discard()
		}
	}
	if winner == nil {
		return nil, failure
	}
	return winner, nil
}

// way is one address in a race, on which TCP minds how QUIC fares.
type way struct {
	*dialer
	address netip.AddrPort
	config  *tls.Config
	patient bool
	heard   chan struct{} // closed once UDP has brought an answer
	failed  chan error    // takes QUIC's fault
}

func (w *way) dial(ctx context.Context, delay time.Duration, transport link.Transport) (*link.Conn, error) {
	select {
	case <-time.After(delay):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if transport == link.QUIC {
		conn, err := link.DialQUIC(ctx, net.UDPAddrFromAddrPort(w.address), w.config, w.keepalive, func() { close(w.heard) })
		if err != nil {
			w.failed <- err
		}
		return conn, err
	}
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
	return link.DialTCP(ctx, socket, w.config)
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
