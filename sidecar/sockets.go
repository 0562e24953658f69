package sidecar

import (
	"context"
	"fmt"
	"net"
	"os"
	"slices"
	"syscall"

	"github.com/qmesh/qmesh/protocol/host"
)

const socketMode = 0o660

// socket is one on which the local API is served.
type socket struct {
	net.Listener
	passed    bool
	container bool
}

func (s *Sidecar) listen(ctx context.Context) (err error) {
	for _, passed := range s.options.Sockets {
		s.sockets = append(s.sockets, socket{Listener: passed, passed: true, container: passed.Addr().String() == s.config.ContainerSocket})
	}
	open := func(key, path string, container bool) error {
		if path == "" || slices.ContainsFunc(s.sockets, func(have socket) bool { return have.container == container }) {
			return nil
		}
		listener, err := host.ListenUnix(ctx, path, socketMode)
		if err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
		s.sockets = append(s.sockets, socket{Listener: listener, container: container})
		if container {
			shareGroup(s.sockets[0].Addr().String(), path)
		}
		return nil
	}
	if err := open("socket", s.config.Socket, false); err != nil {
		return err
	}
	if err := open("container_socket", s.config.ContainerSocket, true); err != nil {
		return err
	}
	for _, socket := range s.sockets {
		s.own.Add(socket.Addr())
	}
	if s.config.MetricsListen != "" {
		if s.scrapes, err = new(net.ListenConfig).Listen(ctx, "tcp", s.config.MetricsListen); err != nil {
			return fmt.Errorf("metrics_listen: %w", err)
		}
	}
	return nil
}

// shareGroup opens a socket to the group that may open another. If the sidecar is not in that group, its own stays.
func shareGroup(from, to string) {
	var stat syscall.Stat_t
	if syscall.Stat(from, &stat) == nil {
		_ = os.Lchown(to, -1, int(stat.Gid))
	}
}
