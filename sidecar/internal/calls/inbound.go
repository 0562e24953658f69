package calls

import (
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/meter"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/devices"
	"github.com/qmesh/qmesh/sidecar/internal/envelope"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// inbound is a call while it is handled. It passes from start to finish, and has a goroutine only for a step that can block.
type inbound struct {
	*session.Incoming
	callee  *Callee
	sealed  *seal.Call // nil for a qconn client's
	request http1.Request
	place   places.Place
	acks    acks
	pull    devices.Pull

	watch     stopwatch
	upload    *timedStream // nil if the whole body came with the request
	suspicion error        // why its seal was refused, for the log
	answered  bool         // the handler has given the head of its answer
}

// start blocks only to read the request's stream.
func (in *inbound) start() {
	handler, err := in.admit()
	if err != nil {
		in.Go(func() {
			in.watch.stop()
			in.end(err)
		})
		return
	}
	in.watch.enter(reachingApp)
	if endpoint := handler.Endpoint(); endpoint != nil {
		in.Go(func() {
			resp, err := endpoint.Deliver(in.Context(), &in.request, in)
			in.watch.stop()
			in.finish(resp, err, in.Session.FramePayload())
		})
		return
	}
	handler.Offer(in.Context(), &in.pull, in.RequestID, &in.request, in)
	in.Watch(in)
}

func (in *inbound) admit() (*devices.Handler, error) {
	if err := in.open(); err != nil {
		return nil, err
	}
	handler, err := in.callee.devices.Handler(in.Target.Device, in.Type)
	if err == nil {
		err = in.callee.Places.Take(&in.place, places.Holder{User: in.From.Machine, Target: in.Target, Message: in.Type})
	}
	if err != nil {
		return nil, undelivered{err}
	}
	in.acks.start(in.Incoming, handler.Timeout)
	if req := &in.request; req.Stream != nil {
		in.upload = &timedStream{Stream: feeding(&in.place, req.Content).Stream}
		req.Stream = &ackingStream{Stream: in.upload, acks: &in.acks, first: in.Accept}
	}
	return handler, nil
}

// Wake implements session.Watcher, for a call that ends while it waits for an app that pulls.
func (in *inbound) Wake() { in.pull.Close() }

// Settle implements devices.Waiter.
func (in *inbound) Settle(resp *http1.Response, err error) {
	quiet, limit := !in.callee.logs(in.watch.stop()), in.Session.FramePayload()
	if err == nil && quiet && envelope.Fits(len(resp.Reason)+len(resp.Header)+len(resp.Upgrade), resp.Content, limit) {
		in.finish(resp, nil, limit)
	} else {
		in.Go(func() { in.finish(resp, err, limit) })
	}
}

// finish sends what the delivery has come to. It blocks for an answer that does not fit a payload of limit bytes.
func (in *inbound) finish(resp *http1.Response, err error, limit int) {
	switch {
	case err == nil:
		err = in.answer(resp, limit)
	case errors.Is(err, protocol.HandlerUnreachable):
		e := protocol.AsError(err)
		err = undelivered{protocol.Errorf(e.Code, "%v: %s", in.Target, e.Message).WithHint("%s", e.Hint)}
	}
	in.end(err)
}

func (in *inbound) answer(resp *http1.Response, limit int) (err error) {
	defer resp.Close()
	in.answered = true
	in.callee.count(in, nil)
	if in.sealed != nil {
		err = in.answerSealed(resp, limit)
	} else {
		err = in.answerBare(resp)
	}
	if err != nil {
		return protocol.Errorf(protocol.HandlerFailed, "%v", err)
	}
	return nil
}

// end releases the call, and reports its error if it has one.
func (in *inbound) end(err error) {
	in.acks.stop()
	in.place.Release()
	if err != nil {
		in.report(err)
	}
	in.pull.Close()
	in.End()
}

func (in *inbound) report(err error) {
	if in.suspicion != nil {
		in.callee.complain(in.Incoming, in.suspicion)
	}
	switch {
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
		in.callee.count(in, err)
	}
}
