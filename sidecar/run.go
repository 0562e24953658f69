package sidecar

import (
	"context"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi"
)

// settlePatience is how long the requests that a socket has already yielded get to start their calls, or to end.
const settlePatience = time.Second

// Run serves until ctx ends, then lets the calls in flight finish within the grace period.
func (s *Sidecar) Run(ctx context.Context) error {
	lasting := context.WithoutCancel(ctx)
	linking, stopLinking := context.WithCancel(lasting)
	var linked, accepting sync.WaitGroup
	linked.Go(func() { s.uplink.Run(linking) })
	linked.Go(func() { s.events.Run(ctx) })
	s.vault.Load()
	linked.Go(func() { s.vault.Run(linking) })
	linked.Go(func() { s.state.Run(linking, time.Duration(s.config.Keepalive), s.diskChanged) })
	if s.scrapes != nil {
		linked.Go(func() { s.serveMetrics(linking) })
	}
	for _, socket := range s.sockets {
		accepting.Go(func() { s.api.Serve(socket, socket.container) })
	}
	s.announce()

	<-ctx.Done()
	s.options.Logger.Info("stopping: calls in flight may finish", "grace", s.config.ShutdownGrace.String())
	grace, cancel := context.WithTimeout(lasting, time.Duration(s.config.ShutdownGrace))
	defer cancel()
	settle := func() {
		for _, socket := range s.sockets {
			_ = socket.Close()
		}
		accepting.Wait()
		settling, cancel := context.WithTimeout(grace, settlePatience)
		defer cancel()
		s.api.Settle(settling)
	}
	s.forwards.close()
	// New connections to a passed socket wait there for the next sidecar, unless apps still need it to send answers.
	if owed := s.devices.StopPulling(); len(s.options.Sockets) > 0 && !owed {
		settle()
	}
	stopLinking()
	linked.Wait()
	s.uplink.Drain(grace)
	settle()
	s.api.Shutdown()
	s.callee.Close()
	return s.close()
}

func (s *Sidecar) announce() {
	status := s.Status()
	s.options.Logger.Info("the sidecar is serving", "version", s.options.Version, "name", status.Name, "socket", s.sockets[0].Addr().String())
	if status.State == localapi.Unenrolled {
		s.options.Logger.Info("to enrol this machine, name its broker or give a join link", "run", "qmesh up BROKER")
	}
	close(s.ready)
}
