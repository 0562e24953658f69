package dial

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"os"
	"time"
)

// A QUIC handshake that nothing answers costs 18 KB, which a metered line pays for. So where UDP has brought no answer,
// a broker is first asked with a knock, which costs 71 bytes.
const (
	// knockSize is the least that draws a stateless reset from quic-go.
	knockSize     = 43
	knockPatience = 2 * time.Second

	// A glance is a handshake that is given up unless something comes back at once. It finds a path that passes QUIC and
	// no knock. Its patience ends before quic-go sends its first packets a third time, which keeps it to 5 KB.
	glancePatience = 550 * time.Millisecond
	glanceEvery    = 14 * time.Minute
)

// knock sends what looks like a packet of a QUIC connection, and returns how long the answer took. A broker knows no
// such connection, and so answers with a stateless reset (RFC 9000, section 10.3). That proves only that UDP passes.
func knock(ctx context.Context, address netip.AddrPort) (time.Duration, error) {
	// Unconnected, as QUIC's own socket is: the ICMP error of a broker that is about to start decides nothing.
	socket, err := net.ListenUDP("udp", nil)
	if err != nil {
		return 0, err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	const shortHeader, otherBits = 0x40, 0x3f
	packet, sent := make([]byte, knockSize), time.Now()
	_, _ = rand.Read(packet)
	packet[0] = shortHeader | packet[0]&otherBits
	if _, err := socket.WriteToUDPAddrPort(packet, address); err != nil {
		return 0, err
	}
	_ = socket.SetReadDeadline(sent.Add(knockPatience))
	_, err = socket.Read(packet)
	switch {
	case ctx.Err() != nil:
		return 0, ctx.Err()
	case errors.Is(err, os.ErrDeadlineExceeded):
		return 0, errNoUDP
	}
	return time.Since(sent), err
}

// errNoUDP is a knock or a glance that nothing answered.
var errNoUDP = errors.New("no answer over UDP")
