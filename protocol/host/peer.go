package host

import (
	"fmt"
	"net"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Peer is the process at the other end of a Unix socket, as the kernel saw it when it connected or began to listen.
type Peer struct {
	UID    uint32
	Groups []uint32 // the primary one first
}

// PeerOf asks the kernel.
func PeerOf(conn net.Conn) (Peer, error) {
	if _, ok := conn.(*net.UnixConn); !ok {
		return Peer{}, fmt.Errorf("a %s connection has no peer credentials", conn.LocalAddr().Network())
	}
	var peer Peer
	err := withDescriptor(conn, func(fd int) error {
		credentials, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err != nil {
			return err
		}
		others, err := peerGroups(fd)
		peer = Peer{UID: credentials.Uid, Groups: append([]uint32{credentials.Gid}, others...)}
		return err
	})
	return peer, err
}

// Privileged reports whether the peer is root or this process's own user.
func (p Peer) Privileged() bool { return p.UID == 0 || int(p.UID) == os.Geteuid() }

// peerGroups returns the supplementary groups. Kernels before 4.13 cannot tell, and then there are none.
func peerGroups(fd int) ([]uint32, error) {
	const gidSize = 4
	for size := uint32(32 * gidSize); ; {
		groups := make([]uint32, size/gidSize)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		switch errno {
		case 0:
			return groups[:size/gidSize], nil
		case unix.ERANGE: // size now says how much room it takes
		case unix.ENOPROTOOPT:
			return nil, nil
		default:
			return nil, errno
		}
	}
}
