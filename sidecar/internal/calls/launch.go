package calls

import (
	"cmp"
	"context"
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// launch makes the first attempt without blocking, if all that it needs is at hand: a path, a route, keys and the whole
// request. That is so for nearly every call. It reports whether it has; if not, nothing was sent, and Await does it all.
func (o *outbound) launch(watcher session.Watcher) bool {
	path := o.Paths.Open()
	if o.err != nil || path == nil {
		return false
	}
	s := path.Calls()
	o.first.frameLimit = s.FramePayload()
	if !envelope.Fits(len(o.Method)+len(o.Target)+len(o.Header)+len(o.Upgrade)+len(o.app), o.Content, o.first.frameLimit) {
		return false
	}
	o.known.cachedBy = s
	if o.known.routes, o.known.first = path.Known(o.query()); o.known.routes == nil {
		return false
	}
	route := &o.known.routes.Routes[o.known.first]
	role := cmp.Or(route.Role, o.known.routes.Role)
	if route.Qconn || !o.mayUse(role) {
		return false
	}
	m := o.address(route, role)
	sealed := o.keys.Ready(s.MachineID(), seal.Peer{ID: m.Peer, Name: m.Target.Machine}, binding(&m))
	if sealed == nil {
		return false
	}
	o.launched, o.watch.current = true, awaitingAnswer // the answer may come before takeOff returns
	if o.takeOff(&o.first, s, &m, sealed, watcher) != nil {
		o.launched, o.watch.current = false, awaitingLink
		return false
	}
	return true
}

// resume waits for the attempt that launch has made. It gives errNobodyTookIt if the search must go on.
func (o *outbound) resume(ctx context.Context) (*http1.Response, error) {
	resp, err := o.land(ctx, &o.first)
	if _, safe := errors.AsType[undelivered](err); safe && errors.Is(err, protocol.UnsealedPeer) {
		if errors.Is(err, errResealed) {
			o.keys.Forget(o.first.sealed)
		}
		return nil, errNobodyTookIt // with new keys, the same device may take it
	}
	o.known.passed = 1
	if resp, err = o.judge(resp, err); errors.Is(err, session.ErrOver) {
		return nil, errNobodyTookIt
	}
	return resp, err
}

// Wake implements session.Watcher.
func (o *outbound) Wake() { o.landed(o) }

// Whole implements server.Flight.
func (o *outbound) Whole() *http1.Response {
	if !o.launched || !o.first.out.IsWhole() || isLogged(o.Logger, o.SlowCall, o.watch.stop()) {
		return nil
	}
	ctx := context.Background()
	resp, err := o.judge(o.land(ctx, &o.first))
	if o.err = err; err == nil {
		o.finish(ctx, resp, nil)
	}
	return resp
}

// Cancel implements server.Flight.
func (o *outbound) Cancel() {
	if o.launched {
		o.first.out.Close(false, context.Canceled)
	}
}

// refused is the server.Flight of a call that was not admitted.
type refused struct{ err error }

func (refused) Whole() *http1.Response                           { return nil }
func (r refused) Await(context.Context) (*http1.Response, error) { return nil, r.err }
func (refused) Cancel()                                          {}
