package calls

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/meter"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/devices"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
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

// inbound is a call while it is handled.
type inbound struct {
	*session.Incoming
	sealed   *seal.Call // nil for a qconn client's
	place    places.Place
	watch    stopwatch
	upload   *timedStream // nil if the whole body came with the request
	answered bool         // the handler has given the head of its answer
}

// Serve delivers one call and sends the answer. It does not block.
func (c *Callee) Serve(incoming *session.Incoming) { incoming.Go(func() { c.handle(incoming) }) }

func (c *Callee) handle(incoming *session.Incoming) {
	if incoming.Type == protocol.MsgPing {
		incoming.Respond(new(protocol.Message))
		return
	}
	if incoming.Handshake {
		c.shakeHands(incoming)
		return
	}
	in := &inbound{Incoming: incoming, watch: startStopwatch(opening)}
	err := c.serve(in)
	switch {
	case err == nil:
		return
	case errors.Is(err, seal.ErrUnknownKeys):
		refusal := protocol.Refusal(in.ID, errResealed)
		refusal.Handshake = true
		in.Respond(refusal)
		return
	case in.Context().Err() != nil:
		err = meter.ErrCancelled
	default:
		in.fail(err)
	}
	if !in.answered {
		c.count(in, err)
	}
}

func (c *Callee) count(in *inbound, err error) {
	took := in.watch.stop()
	c.metrics.Count(took, err)
	if c.SlowCall > 0 && took > c.SlowCall {
		c.logSlow(in, err)
	}
	if c.logger.Enabled(in.Context(), slog.LevelDebug) {
		c.logger.Debug("handled a call", "request_id", in.RequestID, "from", in.From.Machine, "device", in.Target.Device,
			"message", in.Type, "outcome", meter.Outcome(err))
	}
}

func (c *Callee) serve(in *inbound) error {
	req, err := c.open(in)
	if err != nil {
		return err
	}
	handler, err := c.devices.Handler(in.Target.Device, in.Type)
	if err != nil {
		return undelivered{err}
	}
	if err := c.Places.Take(&in.place, places.Holder{User: in.From.Machine, Target: in.Target, Message: in.Type}); err != nil {
		return undelivered{err}
	}
	defer in.place.Release()
	req.Content = feeding(&in.place, req.Content)
	acks := newAcks(in.Incoming, handler.Timeout)
	defer acks.stop()
	if req.Stream != nil {
		in.upload = &timedStream{Stream: req.Stream}
		req.Stream = &ackingStream{Stream: in.upload, acks: acks, first: in.Accept}
	}
	in.watch.enter(reachingApp)
	resp, err := handler.Deliver(in.Context(), in.RequestID, req, in)
	if errors.Is(err, protocol.HandlerUnreachable) {
		e := protocol.AsError(err)
		return undelivered{protocol.Errorf(e.Code, "%v: %s", in.Target, e.Message).WithHint("%s", e.Hint)}
	}
	if err != nil {
		return err
	}
	defer resp.Close()
	in.answered = true
	c.count(in, nil)
	if in.sealed != nil {
		err = in.answerSealed(req, resp)
	} else {
		err = in.answerBare(resp, acks)
	}
	if err != nil {
		return protocol.Errorf(protocol.HandlerFailed, "%v", err)
	}
	return nil
}

// open checks a request again, since the machine that sent it may run anything.
func (c *Callee) open(in *inbound) (req *http1.Request, err error) {
	switch {
	case in.Enveloped:
		if req, err = c.unseal(in); err != nil {
			return nil, err
		}
	case c.allowUnsealed:
		header := http1.Header(nil).Add("Content-Length", strconv.Itoa(len(in.Payload))).Add(localapi.HeaderUnsealed, "true")
		req = &http1.Request{Method: http.MethodPost, Header: header, Content: http1.Content{Data: in.Payload}}
	default:
		return nil, undelivered{protocol.Errorf(protocol.UnsealedPeer, "%s takes no unsealed calls", in.Target.Machine)}
	}
	if err := cmp.Or(req.Check(), checkPath(req.Target), protocol.CheckName("request ID", in.RequestID)); err != nil {
		return nil, undelivered{protocol.Errorf(protocol.InvalidRequest, "%v", err)}
	}
	req.Header = req.Header.Add(localapi.HeaderFrom, in.From.Machine).Add(localapi.HeaderRole, in.Role).
		Add(localapi.HeaderDevice, in.Target.Device).Add(localapi.HeaderMessage, in.Type).Add(localapi.HeaderRequestID, in.RequestID)
	if in.Site != "" {
		req.Header = req.Header.Add(localapi.HeaderSite, in.Site)
	}
	return req, nil
}

func (c *Callee) unseal(in *inbound) (*http1.Request, error) {
	in.sealed = c.keys.Receive(in.Session.MachineID(), sender(in.Incoming), binding(in.Message))
	head, content, err := envelope.Unpack(in.Payload, source(in.Rest), &in.sealed.Request)
	switch {
	case errors.Is(err, seal.ErrUnknownKeys):
		return nil, err
	case errors.Is(err, seal.ErrReplayed): // the first copy may have run
		c.complain(in.Incoming, err)
		return nil, protocol.Errorf(protocol.OutcomeUnknown, "%v", err)
	case errors.Is(err, seal.ErrBroken):
		c.complain(in.Incoming, err)
		return nil, undelivered{errCannotSeal(in.Target.Machine, err)}
	case err != nil:
		return nil, undelivered{protocol.Errorf(protocol.InvalidRequest, "%v", err)}
	}
	header := head.Header.Add(localapi.HeaderApp, protocol.Clip(head.App, protocol.MaxMessageLength))
	req := &http1.Request{Method: head.Method, Target: string(head.Path), Header: header, Upgrade: string(head.Upgrade), Content: content}
	if head.Expects { // the broker counts the wait as silence
		req.ContinueWait = min(http1.DefaultContinueWait, in.Session.RequestTimeout()/acksPerTimeout)
	}
	return req, nil
}
