package calls

import (
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/meter"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/devices"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// Callee handles the calls that reach this machine.
type Callee struct {
	// Places holds the calls that are being handled.
	Places *places.Book
	// SlowCall is how long an answer may take to begin before the call is logged. 0 is for ever.
	SlowCall time.Duration

	devices       *devices.Table
	logger        *slog.Logger
	metrics       *metrics.Calls
	allowUnsealed bool

	keys       seal.Responder
	complaints rate.Sometimes
}

// NewCallee returns one that must be closed.
func NewCallee(table *devices.Table, logger *slog.Logger, counts *metrics.Calls, allowUnsealed bool) *Callee {
	return &Callee{
		Places:  places.New(protocol.MaxCallsIn, "that this machine handles"),
		devices: table, logger: logger, metrics: counts, allowUnsealed: allowUnsealed, complaints: rate.Sometimes{Interval: time.Second},
	}
}

// Serve takes a call on the link's reader. A whole request for an app that waits for it is passed on from there.
func (c *Callee) Serve(incoming *session.Incoming) {
	switch {
	case incoming.Type == protocol.MsgPing:
		incoming.Respond(new(protocol.Message))
		incoming.End()
	case incoming.Handshake:
		incoming.Go(func() {
			c.shakeHands(incoming)
			incoming.End()
		})
	default:
		in := &inbound{Incoming: incoming, callee: c, watch: startStopwatch(opening)}
		if incoming.Rest == nil {
			in.start()
		} else {
			in.Go(in.start) // the head itself may be on the stream
		}
	}
}

// logs reports whether a call that has taken so long is logged, which can block.
func (c *Callee) logs(took time.Duration) bool { return isLogged(c.logger, c.SlowCall, took) }

func (c *Callee) count(in *inbound, err error) {
	took := in.watch.total
	c.metrics.Count(took, err)
	if c.SlowCall > 0 && took > c.SlowCall {
		c.logSlow(in, err)
	}
	if c.logger.Enabled(in.Context(), slog.LevelDebug) {
		c.logger.Debug("handled a call", "request_id", in.RequestID, "from", in.From.Machine, "device", in.Target.Device,
			"message", in.Type, "outcome", meter.Outcome(err))
	}
}
