package rawio

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const patience = 30 * time.Second

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T, network, host string) *Packets {
	t.Helper()
	conn, err := net.ListenUDP(network, &net.UDPAddr{IP: net.ParseIP(host)})
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(patience)))
	return NewPackets(conn, nil).(*Packets)
}

func (p *Packets) at(host string) *net.UDPAddr {
	return net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(host), p.LocalAddr().(*net.UDPAddr).AddrPort().Port()))
}

func send(t *testing.T, p *Packets, text string, control []byte, to *net.UDPAddr) {
	t.Helper()
	_, _, err := p.WriteMsgUDP([]byte(text), control, to)
	check(t, err)
}

// expect reads in batches of two, so that an offloaded batch takes several.
func expect(t *testing.T, p *Packets, from *net.UDPAddr, want ...string) (sender *net.UDPAddr) {
	t.Helper()
	var got []string
	for len(got) < len(want) {
		batch := []ipv4.Message{{Buffers: [][]byte{make([]byte, 1500)}}, {Buffers: [][]byte{make([]byte, 1500)}}}
		n, err := p.ReadBatch(batch, 0)
		check(t, err)
		for _, m := range batch[:n] {
			if got, sender = append(got, string(m.Buffers[0][:m.N])), m.Addr.(*net.UDPAddr); sender.String() != from.String() {
				t.Fatalf("it came from %v, want %v", sender, from)
			}
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %.10q, want %.10q", got, want)
	}
	return sender
}

func segmentsOf(size uint16) []byte {
	control := make([]byte, unix.CmsgSpace(2))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
	header.Level, header.Type = unix.IPPROTO_UDP, unix.UDP_SEGMENT
	header.SetLen(unix.CmsgLen(2))
	binary.NativeEndian.PutUint16(control[unix.CmsgLen(0):], size)
	return control
}

func TestPacketsAndBatchesInEachFamily(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ network, bound, host string }{
		"IPv4": {"udp4", "127.0.0.1", "127.0.0.1"}, "IPv6": {"udp6", "::1", "::1"},
		"dual-stack, from IPv4": {"udp", "::", "127.0.0.1"}, "dual-stack, from IPv6": {"udp", "::", "::1"},
	} {
		t.Run(name, func(t *testing.T) {
			server := listen(t, c.network, c.bound)
			batch := []string{strings.Repeat("a", 1200), strings.Repeat("b", 1200), strings.Repeat("c", 1200), "short"}
			for range 2 { // the second sender must not be taken for the first
				client := listen(t, "udp", c.host)
				send(t, client, "", nil, server.at(c.host))
				send(t, client, strings.Join(batch, ""), segmentsOf(1200), server.at(c.host))
				send(t, client, "alone", nil, server.at(c.host))
				sender := expect(t, server, client.at(c.host), append(batch, "alone")...)
				send(t, server, "back", nil, sender)
				send(t, server, "again", nil, client.at(c.host))
				expect(t, client, server.at(c.host), "back", "again")
			}
		})
	}
}

func TestPacketErrorsKeepTheirKind(t *testing.T) {
	t.Parallel()
	p := listen(t, "udp4", "127.0.0.1")
	_, _, err := p.WriteMsgUDP(make([]byte, 1<<16), nil, p.at("127.0.0.1"))
	if failed, ok := errors.AsType[*os.SyscallError](err); !ok || !errors.Is(failed, unix.EMSGSIZE) {
		t.Fatalf("too large a packet: got %v", err)
	}
	check(t, p.SetReadDeadline(time.Now().Add(time.Millisecond)))
	if _, err := p.ReadBatch(nil, 0); !errors.Is(err, os.ErrDeadlineExceeded) || p.buffer.large != nil {
		t.Fatalf("at the deadline: got %v, or it holds a buffer", err)
	}
	check(t, p.Close())
	if _, err := p.ReadBatch(nil, 0); !errors.Is(err, net.ErrClosed) {
		t.Fatalf("when closed: got %v", err)
	}
}
