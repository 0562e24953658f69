package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	ownNamespace      = "/proc/thread-self/ns/net"
	congestionSetting = "/proc/sys/net/ipv4/tcp_congestion_control"
	// deviceQueue is long enough that only a line drops packets, and never its device.
	deviceQueue = 1 << 14
)

// namespace is a network namespace with no name, so the kernel removes it with its last user, however the benchmark
// ends. Nil is the host's own.
type namespace struct {
	file       *os.File
	congestion string // its default
}

// newNamespace keeps the host's congestion control if the kernel does not allow the wanted one.
func newNamespace(congestion string) (*namespace, error) {
	n := new(namespace)
	return n, visit(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		if n.file, err = os.Open(ownNamespace); err != nil {
			return err
		}
		_ = os.WriteFile(congestionSetting, []byte(congestion), 0)
		name, err := os.ReadFile(congestionSetting)
		n.congestion = strings.TrimSpace(string(name))
		return errors.Join(err, configure("lo"))
	})
}

// do runs f inside. The sockets and processes that f makes stay there.
func (n *namespace) do(f func() error) error {
	if n == nil {
		return f()
	}
	return visit(func() error { return unix.Setns(int(n.file.Fd()), unix.CLONE_NEWNET) }, f)
}

func visit(enter, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(ownNamespace)
	if err != nil {
		return err
	}
	defer home.Close()
	if err := enter(); err != nil {
		return fmt.Errorf("entering a network namespace, which needs root: %w", err)
	}
	return errors.Join(f(), unix.Setns(int(home.Fd()), unix.CLONE_NEWNET))
}

// newTUN returns a device that yields the IP packets from local to peer, and takes those that come back.
func (n *namespace) newTUN(local, peer netip.Addr) (device *os.File, err error) {
	err = n.do(func() error {
		request, err := unix.NewIfreq("line%d")
		if err != nil {
			return err
		}
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("opening /dev/net/tun: %w", err)
		}
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			return errors.Join(err, unix.Close(fd))
		}
		device = os.NewFile(uintptr(fd), request.Name())
		return configure(request.Name(), local, peer)
	})
	return device, err
}

// configure brings a device up. One with two ends gets their addresses first.
func configure(name string, ends ...netip.Addr) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	for i, end := range ends {
		err = errors.Join(err, request.SetInet4Addr(end.AsSlice()), unix.IoctlIfreq(socket, []uint{unix.SIOCSIFADDR, unix.SIOCSIFDSTADDR}[i], request))
	}
	request.SetUint32(deviceQueue)
	err = errors.Join(err, unix.IoctlIfreq(socket, unix.SIOCSIFTXQLEN, request))
	request.SetUint16(unix.IFF_UP)
	return errors.Join(err, unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request), unix.Close(socket))
}
