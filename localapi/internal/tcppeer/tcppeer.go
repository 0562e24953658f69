// Package tcppeer tells a TCP peer that has closed its socket from one that has only closed its sending half. Both send
// the same FIN, so it asks the kernel, which knows of a peer on this host.
package tcppeer

import (
	"encoding/binary"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Gone reports whether the connection is dead, or its peer is on this host and no process has its socket any more. A
// peer on another host shows as gone once a keepalive finds it so.
func Gone(conn *net.TCPConn) bool {
	dead := true
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // one that is closed is dead
			info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
			dead = err == nil && info.State == unix.BPF_TCP_CLOSE
		})
	}
	peer, _ := conn.RemoteAddr().(*net.TCPAddr)
	own, _ := conn.LocalAddr().(*net.TCPAddr)
	return dead || orphaned(peer.AddrPort(), own.AddrPort())
}

// request and reply are inet_diag_req_v2 and inet_diag_msg of sock_diag(7), each behind its netlink header.
type request struct {
	Header           unix.NlMsghdr
	Family, Protocol uint8
	_                [2]byte
	States           uint32
	Socket           socketID
}

type reply struct {
	Header        unix.NlMsghdr
	Family, State uint8
	_             [2]byte
	Socket        socketID
	_             [4]uint32
	Inode         uint32
}

type socketID struct {
	SourcePort, DestinationPort [2]byte
	Source, Destination         [16]byte
	Interface                   uint32
	Cookie                      uint64
}

// orphaned reports whether this host has a socket between these addresses that no process holds. In doubt it has not.
func orphaned(source, destination netip.AddrPort) bool {
	const any32, any64 = 1<<32 - 1, 1<<64 - 1
	ask := request{Family: unix.AF_INET6, Protocol: unix.IPPROTO_TCP, States: any32, Socket: socketID{Cookie: any64}}
	ask.Header = unix.NlMsghdr{Len: uint32(binary.Size(ask)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST}
	if source.Addr().Unmap().Is4() {
		ask.Family = unix.AF_INET
	}
	binary.BigEndian.PutUint16(ask.Socket.SourcePort[:], source.Port())
	binary.BigEndian.PutUint16(ask.Socket.DestinationPort[:], destination.Port())
	copy(ask.Socket.Source[:], source.Addr().Unmap().AsSlice())
	copy(ask.Socket.Destination[:], destination.Addr().Unmap().AsSlice())

	kernel, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(kernel) }()
	packet, _ := binary.Append(nil, binary.NativeEndian, ask) // every field has a fixed size
	if _, err := unix.Write(kernel, packet); err != nil {
		return false
	}
	packet = make([]byte, 1024)
	n, err := unix.Read(kernel, packet) // the kernel answers within the write
	if err != nil {
		return false
	}
	var found reply
	_, err = binary.Decode(packet[:n], binary.NativeEndian, &found)
	return err == nil && found.Header.Type == unix.SOCK_DIAG_BY_FAMILY && found.State != unix.BPF_TCP_LISTEN && found.Inode == 0
}
