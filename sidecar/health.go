package sidecar

import (
	"context"
	"fmt"
	"strings"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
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

// diagnose runs one diagnosis at a time, since any app may ask for one.
func (s *Sidecar) diagnose(ctx context.Context, app server.App) []localapi.Check {
	s.diagnosing.Lock()
	defer s.diagnosing.Unlock()
	if ctx.Err() != nil {
		return nil
	}
	checks := append(s.uplink.Diagnose(ctx), s.diagnoseDisk())
	if trouble := s.vault.Trouble(); trouble != "" {
		checks = append(checks, localapi.Check{
			Name: "logs", Verdict: localapi.Warning, Detail: trouble,
			Hint: "mend the role or quota on the broker, and they are sent; qmesh log list shows each log",
		})
	}
	if missing := s.vault.MissingKeys(app); missing != "" {
		checks = append(checks, localapi.Check{
			Name: "log keys", Verdict: localapi.Warning, Detail: missing,
			Hint: "bring that machine, or one that has read its changes, online; the other authors' changes are read meanwhile",
		})
	}
	checks = append(checks, s.made.Diagnose("calls made"), s.callee.Places.Diagnose("calls handled"))
	return append(checks, s.devices.Diagnose(ctx, app)...)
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
