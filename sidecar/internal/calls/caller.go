// Package calls is the sidecar's part in a call: Caller sends an app's request into the mesh, and Callee takes one
// out of it to a handler.
package calls

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/meter"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// Caller implements server.Caller.
type Caller struct {
	Rules         *access.Rules
	Places        *places.Book
	Paths         Paths
	Logger        *slog.Logger
	Metrics       *metrics.Calls
	DefaultRole   string
	AllowUnsealed bool
	// SlowCall is how long an answer may take to begin before the call is logged. 0 is for ever.
	SlowCall time.Duration

	keys seal.Initiator
}

// undelivered wraps an error after which no handler has seen the request.
type undelivered struct{ error }

func (u undelivered) Unwrap() error { return u.error }

// outbound is a call while it looks for a device.
type outbound struct {
	*Caller
	server.Call
	app     string // as the rules name it
	place   places.Place
	known   *protocol.Routes
	tried   []protocol.Route // devices that were reached, and did not take it
	refusal error

	watch  stopwatch
	last   protocol.Route // the device that was tried last
	farEnd time.Duration  // how long its sidecar says that the call was there, if it does
}

// NewRequestID returns a name for a call.
func NewRequestID() string { return pki.NewID(protocol.RequestIDSize) }

// Call implements server.Caller.
func (c *Caller) Call(ctx context.Context, call server.Call) (*http1.Response, error) {
	if err := c.admit(&call); err != nil {
		return nil, err
	}
	return c.send(ctx, call, nil)
}

func (c *Caller) admit(call *server.Call) error {
	call.Role = cmp.Or(call.Role, c.DefaultRole)
	err := checkCall(*call)
	if err == nil {
		err = c.Rules.MayCall(call.App, call.Message)
	}
	if err != nil {
		c.Metrics.Count(0, err)
	}
	return err
}

// send makes a call that was admitted. The known routes, if any, are tried before the broker is asked.
func (c *Caller) send(ctx context.Context, call server.Call, known *protocol.Routes) (*http1.Response, error) {
	out := &outbound{Caller: c, Call: call, app: c.Rules.Name(call.App), known: known, watch: startStopwatch(awaitingLink)}
	resp, err := out.run(ctx)
	took := out.watch.stop()
	c.Metrics.Count(took, outcome(err))
	if c.SlowCall > 0 && took > c.SlowCall {
		out.logSlow(ctx, err)
	}
	if c.Logger.Enabled(ctx, slog.LevelDebug) {
		c.Logger.Debug("made a call", "request_id", call.RequestID, "to", call.To.String(), "message", call.Message, "outcome", meter.Outcome(outcome(err)))
	}
	return resp, err
}

// run holds the call's place until its answer is whole, or that answer's stream is closed.
func (o *outbound) run(ctx context.Context) (*http1.Response, error) {
	if err := o.Places.Take(&o.place, places.Holder{User: o.app, Target: o.To, Message: o.Message}); err != nil {
		return nil, err
	}
	var resp *http1.Response
	err := o.Paths.Try(ctx, func(path Path) (err error) {
		o.watch.enter(findingRoutes)
		if resp, err = o.through(ctx, path); errors.Is(err, session.ErrOver) {
			o.watch.enter(awaitingLink)
		}
		return err
	})
	if err != nil || resp.Stream == nil {
		o.place.Release()
	}
	return resp, err
}

func checkCall(call server.Call) error {
	if call.Role != "" {
		if err := protocol.CheckName("role", call.Role); err != nil {
			return err
		}
	}
	return cmp.Or(protocol.CheckMessage(call.Message), checkPath(call.Target))
}

// through tries the cached routes, and then fresh ones, so that no error rests on old news.
func (o *outbound) through(ctx context.Context, path Path) (*http1.Response, error) {
	query := protocol.Resolve{Target: o.To, Message: o.Message, Role: o.Role, Where: o.Where}
	s, routes, first := path.Calls(), o.known, 0
	if routes == nil {
		routes, first = path.Known(query)
	}
	if routes != nil {
		if resp, err := o.tryEach(ctx, s, routes, first); !errors.Is(err, errNobodyTookIt) {
			return resp, err
		}
	}
	routes, first, err := path.Resolve(ctx, query)
	if err != nil {
		return nil, err
	}
	resp, err := o.tryEach(ctx, s, routes, first)
	if errors.Is(err, errNobodyTookIt) {
		return nil, o.refusal
	}
	return resp, err
}

var errNobodyTookIt = errors.New("no device took the call")

// tryEach moves on only when it is certain that the request was not delivered.
func (o *outbound) tryEach(ctx context.Context, s *session.Session, routes *protocol.Routes, first int) (*http1.Response, error) {
	all := routes.Routes
	for i := range all {
		route := all[(first+i)%len(all)]
		if slices.Contains(o.tried, route) {
			continue
		}
		resp, err := o.attempt(ctx, s, route, cmp.Or(route.Role, routes.Role))
		refusal, ok := errors.AsType[undelivered](err)
		switch {
		case err == nil:
			resp.Header = resp.Header.Add(localapi.HeaderFrom, route.Machine).Add(localapi.HeaderDevice, route.Device).Add(localapi.HeaderRequestID, o.RequestID)
			if o.Where != "" {
				resp.Header = resp.Header.Add(localapi.HeaderWhere, string(o.Where))
			}
			return resp, nil
		case !ok:
			return nil, err
		case errors.Is(err, protocol.BrokerUnreachable):
			return nil, session.ErrOver
		case errors.Is(err, protocol.HandlerUnreachable), errors.Is(err, protocol.Busy):
			o.tried = append(o.tried, route)
		}
		o.refusal, o.farEnd = refusal.error, 0
		o.watch.refused()
	}
	return nil, errNobodyTookIt
}

func (o *outbound) attempt(ctx context.Context, s *session.Session, route protocol.Route, role string) (*http1.Response, error) {
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	// The seal vouches for the role, so the broker must not pick another. It drops one that a mesh without roles lacks.
	if o.Role != "" && role != "" && role != o.Role {
		return nil, protocol.Errorf(protocol.UnsealedPeer, "the broker names another role than %q", o.Role).
			WithHint("nothing was delivered; the broker may be tampering")
	}
	m := &protocol.Message{
		Target: protocol.Target{Machine: route.Machine, Device: route.Device}, Peer: route.MachineID,
		Type: o.Message, Role: role, RequestID: o.RequestID,
	}
	if o.last = route; route.Qconn {
		o.watch.enter(awaitingAnswer)
		return o.sendBare(ctx, s, m)
	}
	return o.sendSealed(ctx, s, m)
}

// failure returns the error that a response reports, or nil. The far end chose its code, so one that only this
// machine's own standing or link could explain is not believed.
func failure(m *protocol.Message, accepted bool) error {
	err := m.Err()
	if err == nil {
		return nil
	}
	if e := protocol.AsError(err); e.Code == protocol.Internal || m.From.Machine != protocol.System && !handlerCodes[e.Code] {
		err = protocol.Errorf(protocol.HandlerFailed, "%s", e.Message)
	}
	if m.Undelivered && !accepted {
		return undelivered{err}
	}
	return err
}

// handlerCodes are those that a receiving sidecar has cause to give.
var handlerCodes = map[protocol.Code]bool{
	protocol.InvalidRequest: true, protocol.NotAllowed: true, protocol.DeviceNotFound: true, protocol.UnknownMessage: true,
	protocol.TooLarge: true, protocol.Busy: true, protocol.HandlerUnreachable: true, protocol.HandlerFailed: true,
	protocol.UnsealedPeer: true, protocol.OutcomeUnknown: true,
}

// outcome takes an error that is not the mesh's for a caller that has gone.
func outcome(err error) error {
	if _, coded := errors.AsType[*protocol.Error](err); err != nil && !coded {
		return meter.ErrCancelled
	}
	return err
}
