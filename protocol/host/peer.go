package host

import (
	"fmt"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// Peer is the process at the other end of a Unix socket, as the kernel saw it when it connected or began to listen.
type Peer struct {
	UID, GID uint32
}

// PeerOf asks the kernel.
func PeerOf(conn net.Conn) (Peer, error) {
	if _, ok := conn.(*net.UnixConn); !ok {
		return Peer{}, fmt.Errorf("a %s connection has no peer credentials", conn.LocalAddr().Network())
	}
	var peer Peer
	err := withDescriptor(conn, func(fd int) error {
		credentials, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil {
			peer = Peer{UID: credentials.Uid, GID: credentials.Gid}
		}
		return err
	})
	return peer, err
}

// Privileged reports whether the peer is root or this process's own user.
func (p Peer) Privileged() bool { return p.UID == 0 || int(p.UID) == os.Geteuid() }
