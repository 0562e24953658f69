package link

import (
	"net"
	"net/netip"
	"sync"

	"github.com/qmesh/qmesh/protocol"
)

// crowdedHandshakes is the load from which a QUIC client must first prove its address, so that forged ones cannot use
// up the limit.
const crowdedHandshakes = protocol.MaxHandshakes / 8

// handshakes counts those in progress.
type handshakes struct {
	mu       sync.Mutex
	total    int
	bySource map[netip.Prefix]int
}

// sourceOf returns an IPv4 address, or the /64 that one IPv6 host can pick addresses from.
func sourceOf(remote net.Addr) netip.Prefix {
	address, _ := netip.ParseAddrPort(remote.String())
	ip := address.Addr().Unmap()
	source, _ := ip.Prefix(min(ip.BitLen(), 64))
	return source
}

// begin counts a handshake until finish is called, which may happen more than once.
func (h *handshakes) begin(remote net.Addr) (finish func(), err error) {
	source := sourceOf(remote)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.total >= protocol.MaxHandshakes {
		return nil, protocol.Errorf(protocol.Busy, "the limit of %d handshakes in progress is reached", protocol.MaxHandshakes)
	}
	if h.bySource[source] >= protocol.MaxHandshakesPerAddress {
		return nil, protocol.Errorf(protocol.Busy, "the limit of %d handshakes in progress from one address is reached",
			protocol.MaxHandshakesPerAddress)
	}
	if h.bySource == nil {
		h.bySource = make(map[netip.Prefix]int)
	}
	h.total++
	h.bySource[source]++
	return sync.OnceFunc(func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.total--
		h.bySource[source]--
		if h.bySource[source] == 0 {
			delete(h.bySource, source)
		}
	}), nil
}

func (h *handshakes) crowded() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.total >= crowdedHandshakes
}
