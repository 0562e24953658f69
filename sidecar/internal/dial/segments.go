package dial

import (
	"net/netip"
	"syscall"
)

// maxSegment fits a tunnel of 1280 bytes, beside the headers of IPv6 and TCP.
const maxSegment = 1280 - 40 - 20

// clampSegments holds both directions of a TCP connection to small packets, at a cost of about 1% in headers. Where a
// tunnel drops large ones in silence, TCP would otherwise hang in the TLS handshake. Loopback has no tunnel.
func clampSegments(_, address string, socket syscall.RawConn) error {
	if remote, err := netip.ParseAddrPort(address); err == nil && remote.Addr().IsLoopback() {
		return nil
	}
	return socket.Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, maxSegment) // most paths work without
	})
}
