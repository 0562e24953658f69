package meshtest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"testing"
	"time"
)

// Faults is what a Relay does to traffic. The zero value is a sound path.
type Faults struct {
	Loss        float64       // the share of datagrams that is lost, in each direction
	Delay       time.Duration // of each datagram from the broker, and so of a round trip
	BlockTCP    bool          // new connections are hung up on
	BlockUDP    bool          // no datagram passes
	DropReplies bool          // none passes from the broker
	MaxDatagram int           // larger ones are dropped in silence; 0 for no limit
	Forget      time.Duration // a sender's port is given up after this long a silence from it; 0 for 30 s
}

// Traffic is what a Relay has seen.
type Traffic struct {
	Ports   int // that it has given to senders of datagrams
	Dropped int // datagrams
}

// Relay stands between sidecars and a broker as a NAT does, for UDP and TCP on one port. Loss, delay and size touch
// only UDP, since the relay ends TCP on either side.
type Relay struct {
	Address string

	target string
	udp    *net.UDPConn
	tasks  sync.WaitGroup
	stop   func()

	mu      sync.Mutex
	faults  Faults
	traffic Traffic
	random  *rand.Rand
	ports   map[netip.AddrPort]net.Conn // toward the broker, by sender
}

// NewRelay relays to a broker's address until the test ends.
func NewRelay(t testing.TB, target string) *Relay {
	t.Helper()
	return NewRelayAt(t, FreeAddress(t), target)
}

// NewRelayAt is NewRelay on a given address.
func NewRelayAt(t testing.TB, address, target string) *Relay {
	t.Helper()
	tcp, err := new(net.ListenConfig).Listen(t.Context(), "tcp", address)
	Must(t, err)
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
	Must(t, err)
	widen(udp)
	r := &Relay{Address: address, target: target, udp: udp, random: rand.New(rand.NewPCG(1, 2)), ports: make(map[netip.AddrPort]net.Conn)}
	ctx, cancel := context.WithCancel(context.Background())
	r.stop = sync.OnceFunc(func() {
		cancel()
		_, _ = tcp.Close(), udp.Close()
		r.tasks.Wait()
	})
	t.Cleanup(r.Stop)
	r.tasks.Go(func() { r.relayUDP(ctx) })
	r.tasks.Go(func() { r.relayTCP(ctx, tcp) })
	return r
}

// widen keeps a burst from being lost where no test asked for loss.
func widen(socket *net.UDPConn) { _ = socket.SetReadBuffer(4 << 20) }

// Stop cuts every connection, and leaves the address dead.
func (r *Relay) Stop() { r.stop() }

// Set replaces the faults.
func (r *Relay) Set(faults Faults) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.faults = faults
}

func (r *Relay) current() Faults {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.faults
}

// Traffic returns the counts so far.
func (r *Relay) Traffic() Traffic {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.traffic
}

// ChangePorts makes the next datagram of each sender reach the broker from a new port. The old ones lead nowhere.
func (r *Relay) ChangePorts() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, port := range r.ports {
		_ = port.Close()
	}
	clear(r.ports)
}

func (r *Relay) passes(size int, reply bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	f := r.faults
	if f.BlockUDP || reply && f.DropReplies || f.MaxDatagram > 0 && size > f.MaxDatagram || r.random.Float64() < f.Loss {
		r.traffic.Dropped++
		return false
	}
	return true
}

func (r *Relay) relayUDP(ctx context.Context) {
	defer r.ChangePorts()
	datagram := make([]byte, 64<<10)
	for {
		n, sender, err := r.udp.ReadFromUDPAddrPort(datagram)
		if err != nil {
			return
		}
		if !r.passes(n, false) {
			continue
		}
		if port, err := r.portOf(ctx, sender); err == nil {
			_, _ = port.Write(datagram[:n]) // a datagram may be lost
		}
	}
}

func (r *Relay) portOf(ctx context.Context, sender netip.AddrPort) (port net.Conn, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if port = r.ports[sender]; port == nil {
		if port, err = new(net.Dialer).DialContext(ctx, "udp", r.target); err != nil {
			return nil, err
		}
		widen(port.(*net.UDPConn))
		r.ports[sender] = port
		r.traffic.Ports++
		r.tasks.Go(func() { r.relayReplies(port, sender) })
	}
	memory := r.faults.Forget
	if memory == 0 {
		memory = 30 * time.Second
	}
	return port, port.SetReadDeadline(time.Now().Add(memory))
}

func (r *Relay) relayReplies(port net.Conn, sender netip.AddrPort) {
	type reply struct {
		datagram []byte
		due      time.Time
	}
	onTheWay := make(chan reply, 4096)
	defer close(onTheWay)
	r.tasks.Go(func() {
		for next := range onTheWay {
			time.Sleep(time.Until(next.due))
			_, _ = r.udp.WriteToUDPAddrPort(next.datagram, sender)
		}
	})
	datagram := make([]byte, 64<<10)
	for {
		n, err := port.Read(datagram)
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if err == nil && r.passes(n, true) { // any other error says that the broker is down for now
			onTheWay <- reply{bytes.Clone(datagram[:n]), time.Now().Add(r.current().Delay)}
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = port.Close()
	if r.ports[sender] == port {
		delete(r.ports, sender)
	}
}

func (r *Relay) relayTCP(ctx context.Context, listener net.Listener) {
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		r.tasks.Go(func() {
			defer near.Close()
			if r.current().BlockTCP {
				return
			}
			far, err := new(net.Dialer).DialContext(ctx, "tcp", r.target)
			if err != nil {
				return
			}
			defer far.Close()
			defer context.AfterFunc(ctx, func() { _, _ = near.Close(), far.Close() })()
			var copies sync.WaitGroup
			copies.Go(func() { pour(far, near) })
			pour(near, far)
			copies.Wait()
		})
	}
}

func pour(to, from net.Conn) {
	_, _ = io.Copy(to, from)
	_ = to.(*net.TCPConn).CloseWrite()
}
