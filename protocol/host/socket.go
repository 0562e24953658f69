package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/protocol"
)

// maxSocketPath is the size of sun_path, less its final zero.
const maxSocketPath = 107

// CheckSocketPath returns an error unless a Unix socket can have this path.
func CheckSocketPath(path string) error {
	if len(path) > maxSocketPath {
		return fmt.Errorf("the path has %d bytes, and a Unix socket's may have %d", len(path), maxSocketPath)
	}
	if path == "" || path[0] == '@' {
		return errors.New("a socket needs a path in the file system, whose permissions guard it")
	}
	return nil
}

// ListenUnix listens at path, which never has more permissions than mode. It replaces a dead socket, never a live one.
func ListenUnix(ctx context.Context, path string, mode fs.FileMode) (net.Listener, error) {
	listener, err := listenUnix(ctx, path, mode)
	if errors.Is(err, fs.ErrPermission) {
		err = forbidden(path, err)
	}
	return listener, err
}

func listenUnix(ctx context.Context, path string, mode fs.FileMode) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is not a socket: move it away, or choose another path", path)
		}
		probe, err := (&net.Dialer{Timeout: time.Second}).DialContext(ctx, "unix", path)
		if err == nil {
			_ = probe.Close()
		}
		if errors.Is(err, fs.ErrPermission) {
			return nil, err
		}
		if !errors.Is(err, syscall.ECONNREFUSED) {
			return nil, fmt.Errorf("the socket %s is %w: stop that one, or choose another path", path, ErrInUse)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return control(raw, func(fd int) error { return unix.Fchmod(fd, uint32(mode)) })
	}}
	listener, err := config.Listen(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil { // the umask may have taken some away
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func control(raw syscall.RawConn, use func(fd int) error) error {
	var inner error
	if err := raw.Control(func(fd uintptr) { inner = use(int(fd)) }); err != nil {
		return err
	}
	return inner
}

func withDescriptor(conn net.Conn, use func(fd int) error) error {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return errors.ErrUnsupported
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, use)
}

// HungUp reports whether the peer has gone, without reading or blocking. On a Unix socket, a peer that has only closed
// its sending half has not; TCP cannot tell the two apart.
func HungUp(conn net.Conn) bool {
	gone := int16(unix.POLLHUP | unix.POLLERR)
	if _, isUnix := conn.(*net.UnixConn); !isUnix {
		gone |= unix.POLLRDHUP
	}
	return polls(conn, gone)
}

// Stirred reports whether an idle connection has been closed or written to, and so is unfit for a new request.
func Stirred(conn net.Conn) bool {
	return polls(conn, unix.POLLIN|unix.POLLHUP|unix.POLLRDHUP|unix.POLLERR)
}

func polls(conn net.Conn, events int16) bool {
	var seen int16
	err := withDescriptor(conn, func(fd int) error {
		set := [1]unix.PollFd{{Fd: int32(fd), Events: events}}
		var now unix.Timespec
		// It cannot block, so the scheduler need not hear of it. A fault leaves no event.
		_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&set)), 1, uintptr(unsafe.Pointer(&now)), 0, 0, 0)
		seen = set[0].Revents
		return nil
	})
	return seen&events != 0 || errors.Is(err, net.ErrClosed)
}

// CheckListenAddress returns an error unless address is a port, with or without a host before it.
func CheckListenAddress(address string) error {
	name, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err == nil && name != "" {
		_, err = protocol.ParseAddress(name, protocol.DefaultPort)
	}
	if err != nil {
		return fmt.Errorf(`%.80q is not an address such as ":4433", "127.0.0.1:4433" or "[::1]:4433"`, address)
	}
	return nil
}

// Reset closes a connection so that its peer sees a fault and not an orderly end, where the transport can show one.
func Reset(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}
