package link

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/internal/rawio"
)

// acceptPause keeps a listener that is out of descriptors from spinning.
const acceptPause = 50 * time.Millisecond

// Listener accepts links on both transports. Set its fields, then call Serve.
type Listener struct {
	UDP net.PacketConn // may be nil; must be the plain *net.UDPConn for GSO to work
	TCP net.Listener   // may be nil
	TLS *tls.Config

	// Web, if set, takes each TCP connection whose handshake has agreed on something other than a link. It owns that.
	Web func(*tls.Conn)
	// ResetKey must outlive restarts, so that a new process can reset the connections of the old one.
	ResetKey  [32]byte
	Keepalive time.Duration
	// Refused is told of each handshake that a limit turned away, or that a proxy on the way has spoilt.
	Refused func(remote net.Addr, err error)
	// Stalled, if set, is told of each failure to accept a TCP connection, as for want of descriptors.
	Stalled func(err error)

	handshakes handshakes
	crowd      crowd
}

// Serve runs serve for each link, in a goroutine of its own, until ctx ends. It then takes no more links, waits for
// those goroutines, and closes the sockets.
func (l *Listener) Serve(ctx context.Context, serve func(*Conn)) error {
	var tasks sync.WaitGroup
	if l.UDP != nil {
		defer l.UDP.Close()
		transport := &quic.Transport{
			Conn:                rawio.NewPackets(l.UDP, nil),
			StatelessResetKey:   (*quic.StatelessResetKey)(&l.ResetKey),
			VerifySourceAddress: func(net.Addr) bool { return l.handshakes.crowded() },
			ConnContext:         l.admitQUIC,
		}
		defer transport.Close()
		config := quicConfig(l.Keepalive)
		config.MaxIncomingStreams = 1
		config.KeepAlivePeriod = l.Keepalive + l.Keepalive/4 // for qconn clients; a sidecar's heartbeat comes first
		listener, err := transport.Listen(l.TLS, config)
		if err != nil {
			return fmt.Errorf("listening for QUIC: %w", err)
		}
		context.AfterFunc(ctx, func() { _ = listener.Close() })
		// quic-go refuses a connection when 32 wait in its queue. One that finds an acceptor waiting skips the queue.
		for range protocol.MaxHandshakesPerAddress {
			tasks.Go(func() { l.acceptQUIC(ctx, listener, &tasks, serve) })
		}
	}
	if l.TCP != nil {
		context.AfterFunc(ctx, func() { _ = l.TCP.Close() })
		tasks.Go(func() { l.acceptTCP(ctx, &tasks, serve) })
	}
	tasks.Wait()
	return nil
}

type handshakeKey struct{}

func (l *Listener) admitQUIC(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	finish, err := l.begin(client.RemoteAddr)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, finish)
	return context.WithValue(ctx, handshakeKey{}, func() { stop(); finish() }), nil
}

func (l *Listener) acceptQUIC(ctx context.Context, listener *quic.Listener, tasks *sync.WaitGroup, serve func(*Conn)) {
	for {
		conn, err := listener.Accept(context.WithoutCancel(ctx)) // after Close it still hands out what is queued
		if err != nil {
			return
		}
		if finish, ok := conn.Context().Value(handshakeKey{}).(func()); ok {
			finish()
		}
		tasks.Go(func() { l.crowd.serve(newConn(&quicCarrier{conn: conn}, QUIC), serve) })
	}
}

func (l *Listener) acceptTCP(ctx context.Context, tasks *sync.WaitGroup, serve func(*Conn)) {
	for {
		socket, err := l.TCP.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			if l.Stalled != nil {
				l.Stalled(err)
			}
			time.Sleep(acceptPause)
			continue
		}
		finish, err := l.begin(socket.RemoteAddr())
		if err != nil {
			_ = socket.Close()
			continue
		}
		tasks.Go(func() {
			secured := tls.Server(newBatchingConn(socket), l.TLS)
			roundTrip, err := shakeHands(ctx, secured)
			if err != nil {
				l.turnAway(socket, err)
			}
			finish()
			switch {
			case err != nil:
			case secured.ConnectionState().NegotiatedProtocol == protocol.ALPNQmesh:
				l.crowd.serve(startTCP(secured, false, roundTrip), serve)
			case l.Web != nil:
				l.Web(secured)
			default:
				_ = socket.Close()
			}
		})
	}
}

func (l *Listener) begin(remote net.Addr) (finish func(), err error) {
	finish, err = l.handshakes.begin(remote)
	if err != nil && l.Refused != nil {
		l.Refused(remote, err)
	}
	return finish, err
}
