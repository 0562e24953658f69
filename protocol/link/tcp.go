package link

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

const (
	// A stream's window lets it carry about tcpStreamRate bytes a second, within bounds. The least is yamux's own.
	tcpStreamRate  = 25 << 20
	leastTCPWindow = 256 << 10
	mostTCPWindow  = 1 << 20
	// tcpBacklog is how many new streams may wait to be accepted. yamux allocates it for each link.
	tcpBacklog = 256
	// tcpRest is the silence after which a stream gives up its receive buffer, which yamux would keep at its largest.
	tcpRest = 20 * time.Millisecond
)

// DialTCP runs TLS over socket, which it owns from then on. Success does not mean that the broker took the certificate.
func DialTCP(ctx context.Context, socket net.Conn, config *tls.Config) (*Conn, error) {
	secured := tls.Client(newBatchingConn(socket), config)
	roundTrip, err := shakeHands(ctx, secured)
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	return startTCP(secured, true, roundTrip)
}

// shakeHands returns how long it took, which on either side is at least a round trip, also through a proxy.
func shakeHands(ctx context.Context, conn *tls.Conn) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*HandshakeTimeout)
	defer cancel()
	began := time.Now()
	err := conn.HandshakeContext(ctx)
	return time.Since(began), err
}

// tcpWindow fits the streams' window to the path, because yamux does not tune it. What a window holds beyond the
// path's need waits ahead of small calls, and grows a buffer for each stream.
func tcpWindow(roundTrip time.Duration) uint32 {
	return uint32(min(max(roundTrip.Seconds()*tcpStreamRate, leastTCPWindow), mostTCPWindow))
}

func startTCP(conn *tls.Conn, client bool, roundTrip time.Duration) (*Conn, error) {
	config := &yamux.Config{
		AcceptBacklog:          tcpBacklog,
		KeepAliveInterval:      time.Hour, // off, but must be set: the link has heartbeats of its own
		ConnectionWriteTimeout: time.Hour, // likewise they, not a slow write, decide that a link is dead
		MaxStreamWindowSize:    tcpWindow(roundTrip),
		LogOutput:              io.Discard,
	}
	t := &tcpCarrier{conn: conn, client: client, ready: make(chan struct{}), socket: conn.NetConn().(*batchingConn).raw}
	if t.socket != nil && t.socket.TCPInfo().RoundTrip >= bbrPath {
		t.socket.AskForCongestion("bbr")
	}
	start := yamux.Server
	if client {
		start = yamux.Client
	}
	var err error
	if t.session, err = start(tcpSocket{t}, config); err != nil {
		_ = conn.NetConn().Close()
		return nil, err
	}
	return newConn(t, TCP), nil
}

type tcpCarrier struct {
	conn      *tls.Conn
	socket    *rawio.Stream // nil if conn runs on something else
	loss      tcpLoss
	session   *yamux.Session
	client    bool
	ready     chan struct{} // closed once the first stream is taken, so that accept cannot take it for a body
	readErr   atomic.Pointer[error]
	unyielded int  // bytes read since the reader last yielded
	bodyDue   bool // the last write was the header of a data frame

	mu      sync.Mutex
	closed  bool
	endings sync.WaitGroup
}

// tcpSocket is the connection as yamux sees it.
type tcpSocket struct{ *tcpCarrier }

// Read keeps the error, such as a TLS alert, which yamux would report as a plain end.
func (s tcpSocket) Read(p []byte) (int, error) {
	// yamux grows a new buffer for each stream to hold whatever it has read. Letting the readers run keeps those small.
	if s.unyielded >= rawio.Large/2 {
		s.unyielded = 0
		runtime.Gosched()
	}
	n, err := s.conn.Read(p)
	s.unyielded += n
	if err != nil {
		kept := err
		s.readErr.CompareAndSwap(nil, &kept)
	}
	return n, err
}

// Write sends a data frame's header together with its body, which yamux writes next. Only its one sender calls it.
func (s tcpSocket) Write(p []byte) (int, error) {
	const headerSize, typeAt, typeData, lengthAt = 12, 1, 0, 8 // from yamux's specification
	below := s.conn.NetConn().(*batchingConn)
	below.hold()
	n, err := s.conn.Write(p)
	s.bodyDue = !s.bodyDue && len(p) == headerSize && p[typeAt] == typeData && binary.BigEndian.Uint32(p[lengthAt:]) > 0
	if s.bodyDue && err == nil {
		return n, nil
	}
	return n, cmp.Or(err, below.flush())
}

// Close skips TLS's closing alert, which can block for seconds on a dead path.
func (s tcpSocket) Close() error { return s.conn.NetConn().Close() }

func (t *tcpCarrier) control(ctx context.Context) (io.ReadWriter, error) {
	defer close(t.ready)
	if t.client {
		return t.session.OpenStream()
	}
	return t.session.AcceptStreamWithContext(ctx)
}

func (t *tcpCarrier) open(context.Context) (sendStream, error) {
	stream, err := t.session.OpenStream()
	return &tcpStream{Stream: stream, carrier: t}, err
}

func (t *tcpCarrier) accept(ctx context.Context) (receiveStream, error) {
	<-t.ready
	stream, err := t.session.AcceptStreamWithContext(ctx)
	if err == nil && t.session.NumStreams() > 2*maxStreams {
		err = &CloseError{Reason: ReasonBusy, Text: "too many streams"}
	}
	return &tcpStream{Stream: stream, carrier: t}, err
}

func (t *tcpCarrier) explain(err error) error {
	if cause := t.readErr.Load(); cause != nil && !errors.Is(*cause, net.ErrClosed) {
		return *cause
	}
	return err
}

func (t *tcpCarrier) close(*CloseError) {
	_ = t.session.Close()
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.endings.Wait()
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

// tcpStream uses a yamux stream in one direction. yamux has no reset, so the peer sees an abort as an ordinary end;
// bodies mark their own end, and the frames of the call tell a writer to stop.
type tcpStream struct {
	*yamux.Stream
	carrier *tcpCarrier

	aborted atomic.Bool
	busy    sync.Mutex  // held during a Read or Write, since yamux takes one of each at a time
	rest    *time.Timer // guarded by busy
}

func (s *tcpStream) Read(p []byte) (int, error) {
	s.busy.Lock()
	defer s.busy.Unlock()
	if s.aborted.Load() {
		return 0, errAborted
	}
	n, err := s.Stream.Read(p)
	if s.rest == nil {
		s.rest = time.AfterFunc(tcpRest, s.Shrink)
	} else {
		s.rest.Reset(tcpRest)
	}
	if errors.Is(err, io.EOF) && s.carrier.session.IsClosed() {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (s *tcpStream) Write(p []byte) (int, error) {
	s.busy.Lock()
	defer s.busy.Unlock()
	if s.aborted.Load() {
		return 0, errAborted
	}
	return s.Stream.Write(p)
}

func (s *tcpStream) abort() {
	t := s.carrier
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.aborted.Swap(true) || t.closed {
		return
	}
	_ = s.SetDeadline(time.Unix(1, 0))
	t.endings.Go(func() {
		s.busy.Lock()
		_ = s.SetDeadline(time.Time{})
		s.busy.Unlock()
		// Unread, the stream's buffer would stay until the peer closes its end too.
		_ = s.Close()
		_, _ = io.Copy(io.Discard, s.Stream)
	})
}
