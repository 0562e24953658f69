package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/qmesh/qmesh/protocol/host"
)

// Sockets are those that a broker listens on. It opens each that is nil, and Run closes them all.
type Sockets struct {
	UDP   net.PacketConn
	TCP   net.Listener
	Admin net.Listener

	metrics net.Listener
}

// portAttempts is how often port 0 is tried, since the port that is free for TCP may be taken for UDP.
const portAttempts = 20

func (s *Sockets) open(ctx context.Context, config Config) (err error) {
	for attempt := 1; ; attempt++ {
		given := *s
		if err = s.openPort(ctx, config.Listen); err == nil {
			break
		}
		if !errors.Is(err, syscall.EADDRINUSE) {
			return fmt.Errorf("listen: %w", err)
		}
		if !strings.HasSuffix(config.Listen, ":0") || given.TCP != nil || given.UDP != nil || attempt == portAttempts {
			return fmt.Errorf("listen: %s is %w: stop that one, or choose another port", config.Listen, host.ErrInUse)
		}
		_ = s.TCP.Close()
		s.TCP = nil
	}
	if s.Admin == nil {
		if s.Admin, err = host.ListenUnix(ctx, config.AdminSocket, 0o600); err != nil {
			return fmt.Errorf("admin_socket: %w", err)
		}
	}
	if config.MetricsListen != "" {
		if s.metrics, err = new(net.ListenConfig).Listen(ctx, "tcp", config.MetricsListen); err != nil {
			return fmt.Errorf("metrics_listen: %w", err)
		}
	}
	return nil
}

// openPort gives both transports the same port.
func (s *Sockets) openPort(ctx context.Context, address string) (err error) {
	var listen net.ListenConfig
	if s.UDP != nil {
		address = s.UDP.LocalAddr().String()
	}
	if s.TCP == nil {
		if s.TCP, err = listen.Listen(ctx, "tcp", address); err != nil {
			return err
		}
	}
	if s.UDP == nil {
		s.UDP, err = listen.ListenPacket(ctx, "udp", s.TCP.Addr().String())
	}
	return err
}

func (s *Sockets) close(except Sockets) {
	for _, socket := range []io.Closer{s.UDP, s.TCP, s.Admin, s.metrics} {
		if socket != nil && !slices.Contains([]io.Closer{except.UDP, except.TCP, except.Admin}, socket) {
			_ = socket.Close()
		}
	}
}
