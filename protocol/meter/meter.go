// Package meter is what the two daemons' Prometheus metrics have in common. Every label is drawn from a fixed set.
// It is here because the two may not import each other; an app reads the metrics over HTTP.
package meter

import (
	"errors"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

const maxScrapes = 4

// Outcome returns "ok", "cancelled", or one of the mesh's error codes.
func Outcome(err error) string {
	if err == nil {
		return "ok"
	}
	if errors.Is(err, ErrCancelled) {
		return "cancelled"
	}
	return string(protocol.AsError(err).Code)
}

// ErrCancelled is the outcome of a call whose caller has gone.
var ErrCancelled = errors.New("cancelled")

// Set is a daemon's metrics.
type Set struct {
	// Traffic counts the bytes of the links that it is given to.
	Traffic link.Traffic

	prefix   string
	registry *prometheus.Registry
}

// NewSet returns a set whose names start with prefix.
func NewSet(prefix, version string) *Set {
	s := &Set{prefix: prefix, registry: prometheus.NewRegistry()}
	s.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s.Gauge("build_info", "Always 1, with the version.", "version", func(report Report) { report(version, 1) })
	s.observe(prometheus.CounterValue, "bytes_total", "Bytes of frames and bodies on links.", "direction", func(report Report) {
		report("received", float64(s.Traffic.Received.Load()))
		report("sent", float64(s.Traffic.Sent.Load()))
	})
	return s
}

// Counter adds a counter.
func (s *Set) Counter(name, help string, labels ...string) *prometheus.CounterVec {
	counter := prometheus.NewCounterVec(prometheus.CounterOpts{Name: s.prefix + name, Help: help}, labels)
	s.registry.MustRegister(counter)
	return counter
}

// Results adds a counter with the label "result", which shows "ok" from the start.
func (s *Set) Results(name, help string) func(error) {
	counter := s.Counter(name, help, "result")
	counter.WithLabelValues(Outcome(nil))
	return func(err error) { counter.WithLabelValues(Outcome(err)).Inc() }
}

// Latency adds a histogram from a quarter of a millisecond to a minute.
func (s *Set) Latency(name, help string, labels ...string) *prometheus.HistogramVec {
	options := prometheus.HistogramOpts{Name: s.prefix + name, Help: help, Buckets: prometheus.ExponentialBuckets(0.00025, 4, 10)}
	histogram := prometheus.NewHistogramVec(options, labels)
	s.registry.MustRegister(histogram)
	return histogram
}

// Report gives one value of a gauge. The label's value is ignored if the gauge has no label.
type Report func(label string, value float64)

// Time reports a time, unless it is zero.
func (r Report) Time(label string, at time.Time) {
	if !at.IsZero() {
		r(label, float64(at.Unix()))
	}
}

// Gauge adds a gauge with one label or none, which is read at each scrape.
func (s *Set) Gauge(name, help, label string, read func(Report)) {
	s.observe(prometheus.GaugeValue, name, help, label, read)
}

// Total adds a counter that is read at each scrape.
func (s *Set) Total(name, help string, read func() int64) {
	s.observe(prometheus.CounterValue, name, help, "", func(report Report) { report("", float64(read())) })
}

func (s *Set) observe(kind prometheus.ValueType, name, help, label string, read func(Report)) {
	var labels []string
	if label != "" {
		labels = []string{label}
	}
	s.registry.MustRegister(observer{prometheus.NewDesc(s.prefix+name, help, labels, nil), kind, len(labels), read})
}

type observer struct {
	description *prometheus.Desc
	kind        prometheus.ValueType
	labels      int
	read        func(Report)
}

func (o observer) Describe(out chan<- *prometheus.Desc) { out <- o.description }

func (o observer) Collect(out chan<- prometheus.Metric) {
	o.read(func(label string, value float64) {
		out <- prometheus.MustNewConstMetric(o.description, o.kind, value, []string{label}[:o.labels]...)
	})
}

// Handler serves /metrics.
func (s *Set) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	return mux
}
