package link

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"time"

	"github.com/qmesh/qmesh/protocol/internal/mux"
	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

const (
	// A stream's window lets it carry about tcpStreamRate bytes a second, within bounds.
	tcpStreamRate  = 25 << 20
	leastTCPWindow = mux.FirstWindow
	mostTCPWindow  = 1 << 20
	// tcpUnsent is how much may wait in the kernel, and so ahead of a small call, beside what is on its way.
	tcpUnsent = 128 << 10
)

// DialTCP runs TLS over socket, which it owns from then on. Success does not mean that the broker took the certificate.
func DialTCP(ctx context.Context, socket net.Conn, config *tls.Config) (*Conn, error) {
	secured := tls.Client(newBatchingConn(socket), config)
	roundTrip, err := shakeHands(ctx, secured)
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	return startTCP(secured, true, roundTrip), nil
}

// shakeHands returns how long it took, which on either side is at least a round trip, also through a proxy.
func shakeHands(ctx context.Context, conn *tls.Conn) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*HandshakeTimeout)
	defer cancel()
	began := time.Now()
	err := conn.HandshakeContext(ctx)
	return time.Since(began), err
}

// tcpWindow fits the streams' window to the path. What a window holds beyond the path's need waits ahead of small calls.
func tcpWindow(roundTrip time.Duration) uint32 {
	return uint32(min(max(roundTrip.Seconds()*tcpStreamRate, leastTCPWindow), mostTCPWindow))
}

func startTCP(conn *tls.Conn, client bool, roundTrip time.Duration) *Conn {
	wire := &tcpWire{Conn: conn, below: conn.NetConn().(*batchingConn)}
	t := &tcpCarrier{conn: conn, socket: wire.below.raw, roundTrip: roundTrip}
	if t.socket != nil {
		t.socket.LimitUnsent(tcpUnsent)
		if t.socket.TCPInfo().RoundTrip >= bbrPath {
			t.socket.AskForCongestion("bbr")
		}
	}
	t.session = mux.New(wire, mux.Config{Client: client, Window: tcpWindow(roundTrip)})
	return newConn(t, TCP)
}

type tcpCarrier struct {
	conn      *tls.Conn
	socket    *rawio.Stream // nil if conn runs on something else
	loss      tcpLoss
	session   *mux.Session
	roundTrip time.Duration // as the handshake found it
}

func (t *tcpCarrier) control(context.Context) (io.ReadWriter, error) { return t.session.Control() }

func (t *tcpCarrier) open(ctx context.Context) (sendStream, error) {
	stream, err := t.session.Open(ctx)
	return tcpSender{stream}, err
}

func (t *tcpCarrier) accept(ctx context.Context) (receiveStream, error) {
	stream, err := t.session.Accept(ctx)
	if err == nil && t.session.Receiving() > 2*maxStreams {
		err = &CloseError{Reason: ReasonBusy, Text: "too many streams"}
	}
	return tcpReceiver{stream}, err
}

func (t *tcpCarrier) explain(err error) error { return err }
func (t *tcpCarrier) close(*CloseError)       { t.session.Close() }

func (t *tcpCarrier) window() int64 {
	if t.roundTrip < longPath {
		return 0
	}
	return windowFor(t.roundTrip, 0)
}

func (t *tcpCarrier) judge(time.Time) verdict {
	if t.socket == nil {
		return undecided
	}
	return t.loss.judge(t.socket.TCPInfo())
}

func (t *tcpCarrier) congestion() string {
	if t.socket == nil {
		return ""
	}
	return t.socket.Congestion()
}

func (t *tcpCarrier) lostPackets() uint64           { return 0 }
func (t *tcpCarrier) tlsState() tls.ConnectionState { return t.conn.ConnectionState() }
func (t *tcpCarrier) localAddr() net.Addr           { return t.conn.LocalAddr() }
func (t *tcpCarrier) remoteAddr() net.Addr          { return t.conn.RemoteAddr() }

// tcpSender ends an aborted stream like any other, which a released peer expects. Bodies mark their own end.
type tcpSender struct{ *mux.Sender }

func (s tcpSender) abort() { _ = s.Close() }

type tcpReceiver struct{ *mux.Receiver }

func (r tcpReceiver) abort() { r.Abort() }
