package server

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/qmesh/qmesh/localapi/internal/frames"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// call runs on the session's reader, and sends the call on from there if it can.
func (o *order) call(frame *frames.Frame) {
	f, backend := o.session, &o.session.server.backend
	f.calls.Add(1)
	o.requestID = f.server.newRequestID()
	call, timeout, err := o.read(frame)
	if err == nil && timeout == 0 && backend.Launch != nil {
		o.flight = backend.Launch(call, o.landed)
		return
	}
	o.callAndWait(call, timeout, err)
}

func (o *order) callAndWait(call Call, timeout protocol.Duration, refusal error) {
	o.await(timeout, func(ctx context.Context) (*http1.Response, error) {
		if refusal != nil {
			return nil, refusal
		}
		return o.session.server.backend.Caller.Call(ctx, call)
	})
}

func (o *order) read(frame *frames.Frame) (call Call, timeout protocol.Duration, err error) {
	target, err := protocol.ParseTarget(frame.Target)
	if err != nil {
		return call, 0, err
	}
	req := &o.request
	req.Method, req.Target, req.Header, req.Data = cmp.Or(frame.Method, http.MethodPost), string(frame.Path), frame.Header, frame.Body
	if err := cmp.Or(checkFrameSize(frame), req.Check()); err != nil || req.Tunnels() {
		return call, 0, badRequest(cmp.Or(err, errors.New("a tunnel needs a connection of its own")))
	}
	req.Header = req.Header.Without("Content-Length")
	call, timeout, err = readCall(o.session.app, req, target, frame.Message)
	call.RequestID = o.requestID
	return call, timeout, err
}

// landed runs on the link's reader, and so leaves an app that is far behind to a goroutine.
func (o *order) landed(flight Flight) {
	f := o.session
	if f.conn.HasRoom() {
		if resp := flight.Whole(); resp != nil {
			f.conn.PostNow(&frames.Frame{ID: o.id, Kind: frames.Answer, Status: resp.Status, Header: resp.Header, Body: resp.Data})
			f.calls.Add(-1)
			o.end()
			return
		}
	}
	o.await(0, flight.Await)
}

// await passes on an answer that must be waited for.
func (o *order) await(timeout protocol.Duration, answer func(context.Context) (*http1.Response, error)) {
	o.run(func(ctx context.Context) error {
		defer o.session.calls.Add(-1)
		ctx, cancel := limit(ctx, timeout)
		defer cancel()
		resp, err := answer(ctx)
		if err != nil {
			failure := *protocol.AsError(err) // a copy, since calls share some errors
			failure.RequestID = o.requestID
			return &failure
		}
		o.pass(ctx, resp)
		return nil
	})
}

func (o *order) pass(ctx context.Context, resp *http1.Response) {
	defer resp.Close()
	f := o.session
	answer := &frames.Frame{ID: o.id, Kind: frames.Answer, Status: resp.Status, Header: resp.Header, Body: resp.Data}
	if resp.Stream == nil {
		_ = f.conn.Send(answer) // the app has gone
		return
	}
	body := f.server.bodies.lend(f.app, resp.Stream)
	defer body.reclaim()
	answer.More = body.name
	if f.conn.Send(answer) == nil {
		body.await(ctx)
	}
}
