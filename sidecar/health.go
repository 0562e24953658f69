package sidecar

import (
	"context"
	"fmt"
	"strings"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
)

// Ready is closed once Run serves the socket, connected or not.
func (s *Sidecar) Ready() <-chan struct{} { return s.ready }

// Check takes each lock that calls and renewals need, so it blocks if the sidecar is stuck. Having no link is no fault.
func (s *Sidecar) Check(context.Context) error {
	s.uplink.Backlog()
	return s.state.Check()
}

// Summary says in a line how the machine does.
func (s *Sidecar) Summary() string {
	status := s.Status()
	line := fmt.Sprintf("%s is %s", status.Name, status.State)
	if status.Transport != "" {
		line += fmt.Sprintf(", linked to %s over %s", status.Broker, strings.ToUpper(status.Transport))
	}
	if status.Code != nil {
		line += ", and shows the code " + status.Code.UserCode
	}
	if status.LastError != "" {
		line += ": " + status.LastError
	}
	return line
}

// diskChanged follows a state file that stops taking writes, or takes them again. Calls go on either way, since they
// may be the only way to reach the machine and mend it.
func (s *Sidecar) diskChanged(fault error) {
	if fault != nil {
		s.options.Logger.Error("the machine serves calls, and can store nothing", "cause", fault, "hint", protocol.AsError(fault).Hint)
	} else {
		s.options.Logger.Info("the state file takes writes again")
		s.vault.Resume()
	}
	s.uplink.DiskChanged()
}

func (s *Sidecar) serveMetrics(ctx context.Context) {
	s.metrics.InFlight(s.made.Open, s.callee.Places.Open)
	s.metrics.Devices(s.devices.Advertised)
	if err := host.ServeHTTP(ctx, s.scrapes, s.metrics.Handler(s.uplink, s.logTotals, s.state.Fault)); err != nil {
		s.options.Logger.Error("cannot serve metrics", "error", err)
	}
}

func (s *Sidecar) logTotals() metrics.Logs {
	totals := metrics.Logs{Appends: s.vault.Appends(), Flushes: s.state.Flushes()}
	logs, _ := s.vault.List(server.App{Privileged: true}) // a fault of the file fails the watchdog's check
	for _, log := range logs {
		totals.Unsent, totals.UnsentBytes, totals.Waiting = totals.Unsent+log.Unsent, totals.UnsentBytes+log.UnsentBytes, totals.Waiting+log.Waiting
	}
	return totals
}
