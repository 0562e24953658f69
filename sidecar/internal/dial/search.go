package dial

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/qmesh/qmesh/protocol/link"
)

// Search narrows the ways to a target. The zero value tries them all.
type Search struct {
	From *Link // the link that the new one is to follow, if any
	Why  Departure

	only   link.Transport // empty for both
	until  time.Time      // if set, no handshake goes on past it; a greeting does, since calls may already come
	glance time.Duration  // if set, QUIC is given up unless something comes back within it
}

// Departure is why a link gives way to another. It decides when that link's own host and address are tried.
type Departure int

// The reasons for which a link is followed.
const (
	Staying    Departure = iota // nothing is wrong with its host, which is tried first
	Lost                        // its host is tried last
	Restarting                  // likewise, and that host's silence says nothing of the path
	Leaving                     // likewise, and briefly
	Full                        // its host only wants fewer machines, so its address is not tried
)

// narrowed settles the transport, of which the config allows only the given one, if any.
func (s Search) narrowed(allowed link.Transport) Search {
	s.only = cmp.Or(s.only, allowed)
	if s.Why == Restarting { // the way that worked a moment ago will work again, and a handshake's own retries come too late
		s.only, s.glance = s.From.Transport(), max(glancePatience, 2*s.From.roundTrip)
	}
	return s
}

// order gives the hosts of a cluster in random order, and others from the one that last worked.
func (s Search) order(target Target, clustered bool) []string {
	hosts := target.Hosts
	switch first := slices.Index(hosts, target.Known.Host); {
	case s.From != nil && s.From.Clustered:
		return arrange(hosts, s.From.Host, min(s.Why, Leaving)) // its name may have other addresses
	case clustered || target.Known.Clustered:
		return arrange(hosts, "", Staying)
	case first >= 0:
		return slices.Concat(hosts[first:], hosts[:first])
	}
	return hosts
}

// arrange shuffles the choices, so that machines spread over several brokers, and then places the one that it comes from.
func arrange[T comparable](choices []T, from T, why Departure) []T {
	others := slices.DeleteFunc(slices.Clone(choices), func(choice T) bool { return choice == from })
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	switch {
	case len(others) == len(choices) || why == Full:
		return others
	case why == Staying:
		return append([]T{from}, others...)
	}
	return append(others, from)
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
