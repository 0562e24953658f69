package link

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

const (
	// HandshakeTimeout bounds the silence during a handshake.
	HandshakeTimeout = 5 * time.Second

	// packetSize is the least that QUIC asks of a path, and fits a tunnel of 1280 bytes. Packets never grow past it:
	// quic-go finds a path's MTU once, and when that falls it sends the same large packets for good.
	packetSize = 1200

	// A stream's window starts small and grows only while its reader keeps up.
	initialStreamWindow = 256 << 10
	maxStreamWindow     = 4 << 20
	// Unread bodies eat the connection's window, so it has room for all of them, and the first stream never starves.
	connectionWindow = (maxStreams + 1) * maxStreamWindow
)

func quicConfig(keepalive time.Duration) *quic.Config {
	return &quic.Config{
		HandshakeIdleTimeout:           HandshakeTimeout,
		MaxIdleTimeout:                 max(3*keepalive, HandshakeTimeout),
		InitialPacketSize:              packetSize,
		DisablePathMTUDiscovery:        true,
		InitialStreamReceiveWindow:     initialStreamWindow,
		MaxStreamReceiveWindow:         maxStreamWindow,
		InitialConnectionReceiveWindow: connectionWindow,
		MaxConnectionReceiveWindow:     connectionWindow,
		MaxIncomingStreams:             -1,
		MaxIncomingUniStreams:          maxStreams,
	}
}

// DialQUIC connects from a UDP socket of its own. Success does not mean that the broker took the certificate. Heard,
// unless nil, is told of the first packet that comes back.
func DialQUIC(ctx context.Context, address *net.UDPAddr, config *tls.Config, keepalive time.Duration, heard func()) (*Conn, error) {
	network := "udp6"
	if address.IP.To4() != nil {
		network = "udp4"
	}
	socket, err := net.ListenUDP(network, nil)
	if err != nil {
		return nil, err
	}
	transport := &quic.Transport{Conn: rawio.NewPackets(socket, heard)}
	release := func() {
		_ = transport.Close()
		_ = socket.Close()
	}
	conn, err := transport.Dial(ctx, address, config, quicConfig(keepalive))
	if err != nil {
		release()
		return nil, err
	}
	return newConn(&quicCarrier{conn: conn, release: release}, QUIC), nil
}

type quicCarrier struct {
	conn    *quic.Conn
	release func() // of the dialler's socket; nil on the listening side
	loss    quicLoss
}

func (q *quicCarrier) control(ctx context.Context) (io.ReadWriter, error) {
	get := q.conn.AcceptStream
	if q.release != nil {
		get = q.conn.OpenStreamSync
	}
	stream, err := get(ctx)
	if err != nil {
		return nil, err
	}
	stream.SetPriority(0, false) // small calls and heartbeats go before bulk
	return stream, nil
}

func (q *quicCarrier) open(ctx context.Context) (sendStream, error) {
	stream, err := q.conn.OpenUniStreamSync(ctx)
	return quicSender{stream}, err
}

func (q *quicCarrier) accept(ctx context.Context) (receiveStream, error) {
	stream, err := q.conn.AcceptUniStream(ctx)
	return quicReceiver{stream}, err
}

func (q *quicCarrier) explain(err error) error {
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok && closed.Remote {
		return &CloseError{Reason: Reason(closed.ErrorCode), Text: closed.ErrorMessage, Remote: true}
	}
	return err
}

func (q *quicCarrier) close(reason *CloseError) {
	_ = q.conn.CloseWithError(quic.ApplicationErrorCode(reason.Reason), reason.Text)
	if q.release != nil {
		q.release()
	}
}

func (q *quicCarrier) window() int64 {
	stats := q.conn.ConnectionStats()
	return windowFor(stats.MinRTT, stats.SmoothedRTT)
}

func (q *quicCarrier) judge(now time.Time) verdict {
	return q.loss.judge(q.conn.ConnectionStats(), now)
}

func (q *quicCarrier) congestion() string            { return "" }
func (q *quicCarrier) lostPackets() uint64           { return q.conn.ConnectionStats().PacketsLost }
func (q *quicCarrier) tlsState() tls.ConnectionState { return q.conn.ConnectionState().TLS }
func (q *quicCarrier) localAddr() net.Addr           { return q.conn.LocalAddr() }
func (q *quicCarrier) remoteAddr() net.Addr          { return q.conn.RemoteAddr() }

type quicSender struct{ *quic.SendStream }

func (s quicSender) abort() { s.CancelWrite(0) }

type quicReceiver struct{ *quic.ReceiveStream }

func (r quicReceiver) abort() { r.CancelRead(0) }

// IsCertificateRefusal reports whether err is the peer's TLS alert, by which it refused a handshake.
func IsCertificateRefusal(err error) bool {
	if refused, ok := errors.AsType[*quic.TransportError](err); ok {
		return refused.Remote && refused.ErrorCode.IsCryptoError()
	}
	alert, ok := errors.AsType[*net.OpError](err)
	return ok && alert.Op == "remote error"
}

// IsCrowded reports whether a broker turned a handshake away because it has too many.
func IsCrowded(err error) bool {
	refused, ok := errors.AsType[*quic.TransportError](err)
	return ok && refused.Remote && refused.ErrorCode == quic.ConnectionRefused
}
