package rawio

import (
	"time"

	"golang.org/x/sys/unix"
)

// TCPInfo returns what the kernel knows of the connection. It is zero for one that is closed or not TCP.
func (s *Stream) TCPInfo() (info TCPInfo) {
	_ = s.raw.Control(func(fd uintptr) {
		if got, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			info = TCPInfo{
				RoundTrip: time.Duration(got.Min_rtt) * time.Microsecond,
				Sent:      got.Data_segs_out, Resent: got.Total_retrans, Rate: got.Delivery_rate,
			}
		}
	})
	return info
}

// Congestion returns the name of the congestion control, or "" for a connection that is closed or not TCP.
func (s *Stream) Congestion() (name string) {
	_ = s.raw.Control(func(fd uintptr) {
		name, _ = unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	})
	return name
}

// AskForCongestion changes the congestion control, if the kernel has that one and lets this process use it.
func (s *Stream) AskForCongestion(name string) {
	_ = s.raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, name)
	})
}

// LimitUnsent makes a write wait while the kernel has about this many bytes that it has not sent yet.
func (s *Stream) LimitUnsent(bytes int) {
	_ = s.raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
	})
}
