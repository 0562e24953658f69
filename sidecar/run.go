package sidecar

import (
	"context"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/places"
)

// settlePatience is how long the requests that a socket has already yielded get to start their calls, or to end.
const settlePatience = time.Second

// Run serves until ctx ends, and on for as long as a slow call is open, within the grace period. Then it lets the last
// calls finish.
func (s *Sidecar) Run(ctx context.Context) error {
	lasting := context.WithoutCancel(ctx)
	linking, stopLinking := context.WithCancel(lasting)
	var linked, accepting sync.WaitGroup
	linked.Go(func() { s.uplink.Run(linking) })
	serving, stopServing := context.WithCancel(lasting)
	linked.Go(func() { s.events.Run(serving) })
	linked.Go(func() { s.devices.WatchHealth(serving, time.Duration(s.config.healthInterval()), s.options.Logger) })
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
	end := time.Now().Add(time.Duration(s.config.ShutdownGrace))
	lingering, cancel := context.WithDeadline(lasting, end.Add(-protocol.MaxRefusal))
	defer cancel()
	places.AwaitLull(lingering, s.made, s.callee.Places)
	stopServing()

	grace, cancel := context.WithTimeout(lasting, min(time.Until(end), protocol.MaxRefusal))
	var cutting sync.WaitGroup
	defer cutting.Wait()
	defer cancel()
	cutting.Go(func() { places.CutOpenEnded(grace, s.made, s.callee.Places) })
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
