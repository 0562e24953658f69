// Package link is one mutually authenticated connection between a machine and a broker: frames on its first stream,
// and a stream of its own for each large body. It hides whether QUIC or TLS over TCP carries them.
package link

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Transport names what carries a link.
type Transport string

// The transports.
const (
	QUIC Transport = "quic"
	TCP  Transport = "tcp"
)

// maxStreams leaves room for a body of every call that a machine may make or handle, and for their lanes.
const maxStreams = protocol.MaxCallsOut + protocol.MaxCallsIn + laneBudget

// carrier is a connection that multiplexes streams.
type carrier interface {
	// control returns the first stream, which the client opens.
	control(ctx context.Context) (io.ReadWriter, error)
	open(ctx context.Context) (sendStream, error)
	accept(ctx context.Context) (receiveStream, error)
	// explain returns the peer's reason if err says that the peer closed the connection, and else err.
	explain(err error) error
	// close ends every stream at once, and tells the peer the reason if the transport has a place for one.
	close(reason *CloseError)

	// window returns how much of a body should be unread at most, or 0 if the transport's own window fits the path.
	window() int64
	// lostPackets counts those of this side's, if the transport tells.
	lostPackets() uint64
	// judge says what this side has met with since the last call. One goroutine calls it at a time.
	judge(now time.Time) verdict
	// congestion names the congestion control, if there is a choice.
	congestion() string
	tlsState() tls.ConnectionState
	localAddr() net.Addr
	remoteAddr() net.Addr
}

// sendStream and receiveStream are the ends of a one-way stream. Abort does not block, and unblocks a Write or Read.
type sendStream interface {
	io.WriteCloser
	abort()
}

type receiveStream interface {
	io.Reader
	abort()
}
