package rawio

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"runtime"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	controlSize = 128
	// yieldEvery keeps a reader on the only thread from overrunning quic-go's queue for a connection, which holds 256. It
	// counts for each sender, since among a crowd's handshakes a reader that yields waits long, and the socket overflows.
	yieldEvery = 64
)

// Packets is a UDP socket for quic-go, which finds ReadBatch and WriteMsgUDP by their interfaces, and so keeps its
// segmentation offload. It adds receive offload, with which one system call yields up to 64 KiB of a sender's packets.
type Packets struct {
	*net.UDPConn
	raw  syscall.RawConn
	ipv6 bool
	// proven is set by the first packet that arrives. Until then a send that fails says why a dial cannot work.
	proven atomic.Bool

	// For the one reader.
	try     func(fd uintptr) bool
	buffer  Buffer
	header  unix.Msghdr
	vector  unix.Iovec
	control [controlSize]byte // after a field of whole words, which aligns its headers
	name    unix.RawSockaddrInet6
	errno   syscall.Errno
	unread  []byte // packets of size bytes each, but for the last
	size    int
	from    *net.UDPAddr
	fromRaw unix.RawSockaddrInet6
	inARow  [256]uint8 // by a hash of the sender, since the reader last let others run
	sender  uint8
	heard   func()
}

// NewPackets returns the socket itself if it is no plain UDP one. Heard, unless nil, is told of the first packet.
func NewPackets(socket net.PacketConn, heard func()) net.PacketConn {
	conn, ok := socket.(*net.UDPConn)
	if !ok {
		return socket
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return socket
	}
	p := &Packets{UDPConn: conn, raw: raw, heard: heard}
	p.try = p.tryReceive
	err = raw.Control(func(fd uintptr) {
		domain, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_DOMAIN)
		p.ipv6 = domain == unix.AF_INET6
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_GRO, 1) // without it, packets come one at a time
	})
	if err != nil {
		return socket
	}
	return p
}

// ReadBatch blocks for at least one packet.
func (p *Packets) ReadBatch(messages []ipv4.Message, _ int) (int, error) {
	if p.inARow[p.sender] >= yieldEvery {
		clear(p.inARow[:])
		runtime.Gosched()
	}
	for len(p.unread) == 0 {
		if err := p.raw.Read(p.try); err != nil {
			return 0, err
		}
		if p.errno != 0 {
			return 0, &net.OpError{Op: "read", Net: "udp", Source: p.LocalAddr(), Err: os.NewSyscallError("recvmsg", p.errno)}
		}
	}
	if !p.proven.Load() {
		p.proven.Store(true)
		if p.heard != nil {
			p.heard()
		}
	}
	n := 0
	for ; n < len(messages) && len(p.unread) > 0; n++ {
		m, size := &messages[n], min(p.size, len(p.unread))
		m.N, m.NN, m.Addr = copy(m.Buffers[0], p.unread[:size]), copy(m.OOB, p.control[:p.header.Controllen]), p.from
		p.unread = p.unread[size:]
	}
	p.inARow[p.sender] += uint8(min(n, yieldEvery))
	return n, nil
}

func (p *Packets) tryReceive(fd uintptr) bool {
	room := p.buffer.Room(Large)
	p.vector.Base, p.name = &room[0], unix.RawSockaddrInet6{}
	p.vector.SetLen(len(room))
	p.header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&p.name)), Namelen: unix.SizeofSockaddrInet6, Iov: &p.vector, Iovlen: 1, Control: &p.control[0], Controllen: controlSize}
	n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&p.header)), 0)
	p.errno = 0
	switch errno {
	case 0:
		p.unread, p.size = room[:n], readControl(p.control[:p.header.Controllen], int(n))
		if p.from == nil || p.name != p.fromRaw {
			p.from, p.fromRaw = decodeAddress(&p.name), p.name
			p.sender = uint8(p.from.Port) ^ p.from.IP[len(p.from.IP)-1]
		}
	case unix.EAGAIN:
		p.vector.Base, p.unread = nil, nil
		clear(p.inARow[:])
		p.buffer.Release()
		return false
	case unix.EINTR:
	default:
		p.errno = errno
	}
	return true
}

// readControl returns the size of the packets in a batch. It also blanks the interface that they came in by, to which
// quic-go would pin its replies, though the route back may leave by another. The address that they came to stays.
func readControl(control []byte, whole int) (size int) {
	size = whole
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		control = rest
		switch {
		case header.Level == unix.IPPROTO_UDP && header.Type == unix.UDP_GRO && len(data) >= 4:
			size = max(int(binary.NativeEndian.Uint32(data)), 1)
		case header.Level == unix.IPPROTO_IP && header.Type == unix.IP_PKTINFO && len(data) >= unix.SizeofInet4Pktinfo:
			unpin(data[:4], data[8:12])
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_PKTINFO && len(data) >= unix.SizeofInet6Pktinfo:
			unpin(data[16:20], data[:16])
		}
	}
	return size
}

func unpin(interfaceIndex []byte, local net.IP) {
	if !local.IsLinkLocalUnicast() { // which means nothing without its interface
		clear(interfaceIndex)
	}
}

// WriteMsgUDP is safe for concurrent use. quic-go ends a connection at the first send that fails, though a route or an
// address may be back in a moment. So once the path has worked, what the kernel will not send counts as lost on the way.
func (p *Packets) WriteMsgUDP(data, control []byte, to *net.UDPAddr) (n, controlSent int, err error) {
	n, controlSent, err = p.send(data, control, to)
	if errno, ok := errors.AsType[syscall.Errno](err); ok && errno != unix.EIO && p.proven.Load() { // EIO ends offload
		return len(data), len(control), nil
	}
	return n, controlSent, err
}

func (p *Packets) send(data, control []byte, to *net.UDPAddr) (n, controlSent int, err error) {
	if len(data) == 0 || to.Zone != "" || !p.ipv6 && to.IP.To4() == nil {
		return p.UDPConn.WriteMsgUDP(data, control, to)
	}
	var call struct {
		header unix.Msghdr
		vector unix.Iovec
		name   unix.RawSockaddrInet6
		errno  syscall.Errno
	}
	call.vector.Base = &data[0]
	call.vector.SetLen(len(data))
	call.header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&call.name)), Namelen: encodeAddress(&call.name, to, p.ipv6), Iov: &call.vector, Iovlen: 1}
	if len(control) > 0 {
		call.header.Control = &control[0]
		call.header.SetControllen(len(control))
	}
	err = p.raw.Write(func(fd uintptr) bool {
		for call.errno = unix.EINTR; call.errno == unix.EINTR; {
			_, _, call.errno = unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&call.header)), 0)
		}
		return call.errno != unix.EAGAIN
	})
	if err == nil && call.errno != 0 { // in net's own form, by which quic-go knows when to give up offload
		err = &net.OpError{Op: "write", Net: "udp", Source: p.LocalAddr(), Addr: to, Err: os.NewSyscallError("sendmsg", call.errno)}
	}
	if err != nil {
		return 0, 0, err
	}
	return len(data), len(control), nil
}
