// Package metrics names and counts what a broker does.
package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/meter"
)

// Metrics is safe for concurrent use.
type Metrics struct {
	*meter.Set
	Provisioned func(error)
	Renewed     func(error)

	denials  *prometheus.CounterVec
	calls    *prometheus.CounterVec
	events   *prometheus.CounterVec
	webhooks *prometheus.CounterVec
	answered prometheus.Counter
	latency  prometheus.Observer
	minutes  minutes
}

// Gauges is the broker's state at one moment.
type Gauges struct {
	ByStatus                                   [4]int // by protocol.Status
	Online, Cloned, Unwritable, Calls, Backlog int
	Offline, Undelivered                       int
	StoredBytes                                int64
	Store                                      store.State
	PendingWraps                               int
	Peers                                      int
	Staleness                                  time.Duration
	CAExpiry, BrokerExpiry, MachineExpiry      time.Time
}

// New returns metrics that call read at each scrape.
func New(version string, read func() Gauges) *Metrics {
	set := meter.NewSet("qmesh_broker_", version)
	m := &Metrics{
		Set:         set,
		Provisioned: set.Results("provisionings_total", "Requests for a first certificate, and handshakes with a wrong token."),
		Renewed:     set.Results("renewals_total", "Requests for a next certificate."),
		denials:     set.Counter("denials_total", "Audited refusals of calls, messages and handshakes.", "code"),
		calls:       set.Counter("calls_total", "Calls, by how they ended or why they found no route.", "outcome"),
		events:      set.Counter("events_total", "Events of the fleet that this broker has raised.", "type"),
		webhooks:    set.Counter("webhook_deliveries_total", "Attempts that were ok or failed, and events that were dropped.", "result"),
		latency:     set.Latency("call_duration_seconds", "Time from a request to the head of its answer.").WithLabelValues(),
	}
	m.answered = m.calls.WithLabelValues(meter.Outcome(nil))
	m.denials.WithLabelValues(string(protocol.NotAllowed))
	m.webhooks.WithLabelValues(meter.Outcome(nil))
	for _, kind := range events.Types() {
		m.events.WithLabelValues(string(kind))
	}
	set.Gauge("machines", "Machines, by status.", "status", func(report meter.Report) {
		for status, count := range read().ByStatus {
			report(protocol.Status(status).String(), float64(count))
		}
	})
	set.Gauge("certificate_expiry_timestamp_seconds", "When the CA, the broker's certificate and the next approved machine's end.", "certificate",
		func(report meter.Report) {
			gauges := read()
			report.Time("ca", gauges.CAExpiry)
			report.Time("broker", gauges.BrokerExpiry)
			report.Time("machine", gauges.MachineExpiry)
		})
	set.Gauge("store_state", "1 for the state that the disk or etcd is in.", "state", func(report meter.Report) {
		current := read().Store
		for _, state := range store.States {
			if state == current {
				report(string(state), 1)
			} else {
				report(string(state), 0)
			}
		}
	})
	count := func(name, help string, pick func(Gauges) int) {
		set.Gauge(name, help, "", func(report meter.Report) { report("", float64(pick(read()))) })
	}
	count("machines_online", "Machines with a link.", func(g Gauges) int { return g.Online })
	count("machines_offline", "Approved machines that have been away for offline_after.", func(g Gauges) int { return g.Offline })
	count("webhook_deliveries_pending", "Events that wait for a webhook's receiver.", func(g Gauges) int { return g.Undelivered })
	count("machines_cloned", "Machines whose key a second host has lately shown.", func(g Gauges) int { return g.Cloned })
	count("machines_unwritable", "Machines whose disk is read-only, full or failing.", func(g Gauges) int { return g.Unwritable })
	count("calls_in_flight", "Calls that have not ended.", func(g Gauges) int { return g.Calls })
	count("queued_bytes", "Bytes that wait for links.", func(g Gauges) int { return g.Backlog })
	count("stored_bytes", "Bytes of logs and secrets.", func(g Gauges) int { return int(g.StoredBytes) })
	count("wraps_pending", "Keys that a reader lacks.", func(g Gauges) int { return g.PendingWraps })
	count("cluster_peers", "Other brokers that this one has a link to.", func(g Gauges) int { return g.Peers })
	count("cluster_staleness_seconds", "Time since the last news from etcd.", func(g Gauges) int { return int(g.Staleness.Seconds()) })
	return m
}

// Denied counts a refusal.
func (m *Metrics) Denied(code protocol.Code) { m.denials.WithLabelValues(string(code)).Inc() }

// Happened counts an event.
func (m *Metrics) Happened(kind events.Type) { m.events.WithLabelValues(string(kind)).Inc() }

// Delivered counts what became of an event on its way to a webhook.
func (m *Metrics) Delivered(result string) { m.webhooks.WithLabelValues(result).Inc() }

// Answered counts a call that a handler has answered.
func (m *Metrics) Answered(took time.Duration) {
	m.answered.Inc()
	m.minutes.count(1, 0)
	m.latency.Observe(took.Seconds())
}

// Failed counts a call that ended otherwise.
func (m *Metrics) Failed(cause error) {
	m.calls.WithLabelValues(meter.Outcome(cause)).Inc()
	m.minutes.count(0, 1)
}
