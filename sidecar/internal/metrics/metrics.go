// Package metrics names and counts what a sidecar does.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/meter"
)

// Metrics is safe for concurrent use.
type Metrics struct {
	*meter.Set
	Provisioned, Renewed, Connected func(error)
	Detoured                        func(turn string)
	Made, Handled                   *Calls
}

// Calls counts the calls of one direction.
type Calls struct {
	outcomes *prometheus.CounterVec
	answered prometheus.Counter
	slow     prometheus.Counter
	latency  prometheus.Observer
}

// Uplink is what the gauges read.
type Uplink interface {
	Status() localapi.Status
	Backlog() int
}

// Logs is the totals over this machine's logs.
type Logs struct {
	Unsent, Waiting               int
	UnsentBytes, Appends, Flushes int64
}

// New returns metrics that count from now.
func New(version string) *Metrics {
	set := meter.NewSet("qmesh_sidecar_", version)
	outcomes := set.Counter("calls_total", "Calls that this machine made or handled, by outcome; not_allowed is a denial.", "direction", "outcome")
	latency := set.Latency("call_duration_seconds", "Time from a request to the head of its answer.", "direction")
	slow := set.Counter("slow_calls_total", "Calls that took longer than slow_call to begin their answer.", "direction")
	detours := set.Counter("loss_detours_total", "Moves to TCP because packet loss held QUIC back, and how they ended.", "turn")
	calls := func(direction string) *Calls {
		own := outcomes.MustCurryWith(prometheus.Labels{"direction": direction})
		return &Calls{
			outcomes: own, answered: own.WithLabelValues(meter.Outcome(nil)), slow: slow.WithLabelValues(direction), latency: latency.WithLabelValues(direction),
		}
	}
	return &Metrics{
		Set: set, Made: calls("made"), Handled: calls("handled"),
		Provisioned: set.Results("provisionings_total", "Attempts to get a first certificate."),
		Renewed:     set.Results("renewals_total", "Attempts to renew."),
		Connected:   set.Results("connections_total", "Attempts to connect after having no link."),
		Detoured:    func(turn string) { detours.WithLabelValues(turn).Inc() },
	}
}

// Count counts one call.
func (c *Calls) Count(took time.Duration, err error) {
	if err != nil {
		c.outcomes.WithLabelValues(meter.Outcome(err)).Inc()
		return
	}
	c.answered.Inc()
	c.latency.Observe(took.Seconds())
}

// Slow counts a call as slow, beside its outcome.
func (c *Calls) Slow() { c.slow.Inc() }

// Devices adds the gauge of this machine's devices.
func (m *Metrics) Devices(list func() []protocol.Device) {
	m.Gauge("devices", "This machine's devices, by the verdict of their health checks.", "health", func(report meter.Report) {
		counts := make(map[protocol.Health]float64)
		for _, device := range list() {
			counts[device.Health]++
		}
		report("unchecked", counts[protocol.Unchecked])
		report("healthy", counts[protocol.Healthy])
		report("unhealthy", counts[protocol.Unhealthy])
	})
}

// InFlight adds the gauge of open calls.
func (m *Metrics) InFlight(made, handled func() int) {
	m.Gauge("calls_in_flight", "Calls and streams that are open.", "direction", func(report meter.Report) {
		report("made", float64(made()))
		report("handled", float64(handled()))
	})
}

// Handler adds the gauges, and serves /metrics. It may be called once.
func (m *Metrics) Handler(uplink Uplink, logs func() Logs, diskFault func() error) http.Handler {
	m.Gauge("state", "1 for the state that the machine is in.", "state", func(report meter.Report) {
		now := uplink.Status().State
		for _, state := range []localapi.State{
			localapi.Unenrolled, localapi.Connecting, localapi.Provisioning, localapi.Pending, localapi.Connected, localapi.Revoked,
		} {
			value := 0.0
			if state == now {
				value = 1
			}
			report(string(state), value)
		}
	})
	m.Gauge("transport", "1 for the transport of the link to the broker.", "transport", func(report meter.Report) {
		inUse := map[string]float64{uplink.Status().Transport: 1}
		report("quic", inUse["quic"])
		report("tcp", inUse["tcp"])
	})
	m.Gauge("certificate_expiry_timestamp_seconds", "When the machine's certificate ends.", "", func(report meter.Report) {
		if expires := uplink.Status().ExpiresAt; expires != nil {
			report.Time("", *expires)
		}
	})
	m.Gauge("queued_bytes", "Bytes that wait for the link.", "", func(report meter.Report) { report("", float64(uplink.Backlog())) })
	m.Gauge("log_backlog_changes", "Changes that the broker has not accepted.", "", func(report meter.Report) { report("", float64(logs().Unsent)) })
	m.Gauge("log_backlog_bytes", "Their size, which backlog_quota bounds.", "", func(report meter.Report) { report("", float64(logs().UnsentBytes)) })
	m.Gauge("log_waiting_changes", "Changes that wait for a key or for others.", "", func(report meter.Report) { report("", float64(logs().Waiting)) })
	m.Gauge("state_writable", "1 while the state file takes writes; 0 if its disk is read-only, full or failing.", "", func(report meter.Report) {
		value := 0.0
		if diskFault() == nil {
			value = 1
		}
		report("", value)
	})
	m.Total("log_appends_total", "Changes that apps have appended.", func() int64 { return logs().Appends })
	m.Total("state_flushes_total", "Transactions written to the state file.", func() int64 { return logs().Flushes })
	return m.Set.Handler()
}
