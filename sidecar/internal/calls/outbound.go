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
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// outbound is a call while it looks for a device. It holds its place until its answer is whole, or that answer's stream is closed.
type outbound struct {
	*Caller
	server.Call
	app   string // as the rules name it
	place places.Place
	early *headStart // nil unless the body has one
	err   error      // which has ended it, before Await

	launched bool // first is on its way
	first    flight
	landed   func(server.Flight)

	known   turn             // tried before the path is asked afresh
	tried   []protocol.Route // devices that were reached, and did not take it
	refusal error

	watch  stopwatch
	last   *protocol.Route // the device that was tried last
	farEnd time.Duration   // how long its sidecar says that the call was there, if it does
}

// turn is routes in the order in which to try them: round from first, without so many that have been passed.
type turn struct {
	routes        *protocol.Routes
	first, passed int
	cachedBy      *session.Session // if set, they hold only there, since no other link is told when they are withdrawn
}

func (c *Caller) newOutbound(call server.Call) *outbound {
	o := &outbound{Caller: c, Call: call, app: c.Rules.Name(call.App), watch: startStopwatch(awaitingLink)}
	o.err = c.Places.Take(&o.place, places.Holder{User: o.app, Target: o.To, Message: o.Message})
	return o
}

func (o *outbound) query() protocol.Resolve {
	return protocol.Resolve{Target: o.To, Message: o.Message, Role: o.Role, Where: o.Where}
}

// Await implements server.Flight.
func (o *outbound) Await(ctx context.Context) (*http1.Response, error) {
	resp, err := o.run(ctx)
	o.watch.stop()
	o.finish(ctx, resp, err)
	return resp, err
}

func (o *outbound) finish(ctx context.Context, resp *http1.Response, err error) {
	if err != nil || resp.Stream == nil {
		o.early.end()
		o.place.Release()
	}
	took := o.watch.total
	o.Metrics.Count(took, outcome(err))
	if o.SlowCall > 0 && took > o.SlowCall {
		o.logSlow(ctx, err)
	}
	if o.Logger.Enabled(ctx, slog.LevelDebug) {
		o.Logger.Debug("made a call", "request_id", o.RequestID, "to", o.To.String(), "message", o.Message, "outcome", meter.Outcome(outcome(err)))
	}
}

func (o *outbound) run(ctx context.Context) (*http1.Response, error) {
	if o.err != nil {
		return nil, o.err
	}
	if o.launched {
		if resp, err := o.resume(ctx); !errors.Is(err, errNobodyTookIt) {
			return resp, err
		}
	}
	return o.search(ctx)
}

func (o *outbound) search(ctx context.Context) (resp *http1.Response, err error) {
	o.giveHeadStart()
	o.watch.enter(awaitingLink)
	err = o.Paths.Try(ctx, func(path Path) (err error) {
		o.watch.enter(findingRoutes)
		if resp, err = o.through(ctx, path); errors.Is(err, session.ErrOver) {
			o.watch.enter(awaitingLink)
		}
		return err
	})
	return resp, err
}

// through tries the cached routes, and then fresh ones, so that no error rests on old news.
func (o *outbound) through(ctx context.Context, path Path) (*http1.Response, error) {
	s, known := path.Calls(), o.known
	if known.routes == nil || known.cachedBy != nil && known.cachedBy != s {
		known.passed = 0
		known.routes, known.first = path.Known(o.query())
	}
	if known.routes != nil {
		if resp, err := o.tryEach(ctx, s, known); !errors.Is(err, errNobodyTookIt) {
			return resp, err
		}
	}
	routes, first, err := path.Resolve(ctx, o.query())
	if err != nil {
		return nil, err
	}
	resp, err := o.tryEach(ctx, s, turn{routes: routes, first: first})
	if errors.Is(err, errNobodyTookIt) {
		return nil, o.refusal
	}
	return resp, err
}

var errNobodyTookIt = errors.New("no device took the call")

func (o *outbound) tryEach(ctx context.Context, s *session.Session, t turn) (*http1.Response, error) {
	all := t.routes.Routes
	for i := t.passed; i < len(all); i++ {
		route := &all[(t.first+i)%len(all)]
		if slices.Contains(o.tried, *route) {
			continue
		}
		if resp, err := o.judge(o.attempt(ctx, s, route, cmp.Or(route.Role, t.routes.Role))); !errors.Is(err, errNobodyTookIt) {
			return resp, err
		}
	}
	return nil, errNobodyTookIt
}

// judge takes the outcome of the last attempt. It gives errNobodyTookIt only when it is certain that the request was not delivered.
func (o *outbound) judge(resp *http1.Response, err error) (*http1.Response, error) {
	if err == nil {
		resp.Header = slices.Grow(resp.Header, meshHeaders/2).
			Add(localapi.HeaderFrom, o.last.Machine).Add(localapi.HeaderDevice, o.last.Device).Add(localapi.HeaderRequestID, o.RequestID)
		if o.Where != "" {
			resp.Header = resp.Header.Add(localapi.HeaderWhere, string(o.Where))
		}
		return resp, nil
	}
	refusal, ok := errors.AsType[undelivered](err)
	switch {
	case !ok:
		return nil, err
	case errors.Is(err, protocol.BrokerUnreachable):
		return nil, session.ErrOver
	case errors.Is(err, protocol.HandlerUnreachable), errors.Is(err, protocol.Busy):
		o.tried = append(o.tried, *o.last)
	}
	o.refusal, o.farEnd = refusal.error, 0
	o.watch.refused()
	return nil, errNobodyTookIt
}

func (o *outbound) attempt(ctx context.Context, s *session.Session, route *protocol.Route, role string) (*http1.Response, error) {
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	if !o.mayUse(role) {
		return nil, protocol.Errorf(protocol.UnsealedPeer, "the broker names another role than %q", o.Role).
			WithHint("nothing was delivered; the broker may be tampering")
	}
	m := o.address(route, role)
	if route.Qconn {
		o.watch.enter(awaitingAnswer)
		return o.sendBare(ctx, s, &m)
	}
	return o.sendSealed(ctx, s, &m)
}

// mayUse keeps the broker from picking another role, for which the seal would vouch. It drops one that a mesh without roles lacks.
func (o *outbound) mayUse(role string) bool { return o.Role == "" || role == "" || role == o.Role }

// address begins an attempt.
func (o *outbound) address(route *protocol.Route, role string) protocol.Message {
	o.last = route
	return protocol.Message{
		Target: protocol.Target{Machine: route.Machine, Device: route.Device}, Peer: route.MachineID,
		Type: o.Message, Role: role, RequestID: o.RequestID,
	}
}
