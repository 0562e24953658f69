package server

import (
	"cmp"
	"context"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (s *Server) call(x *exchange) error {
	target, err := protocol.ParseTarget(x.params[0])
	if err != nil {
		return err
	}
	return s.carry(x, target, x.params[1], x.rest)
}

// carry makes the exchange's request a call, and passes the answer back.
func (s *Server) carry(x *exchange, target protocol.Target, message, path string) error {
	ctx, cancel, call, err := x.asCall(target, message, path)
	if err != nil {
		return err
	}
	defer cancel()
	resp, err := s.backend.Caller.Call(ctx, call)
	if err != nil {
		return err
	}
	if resp.Sent == nil {
		return x.respond(resp)
	}
	defer resp.Close()
	x.tunnelling.Store(true)
	if x.answered, err = x.http.WriteResponse(x.request, resp); err != nil {
		return err
	}
	return <-resp.Sent
}

// asCall reads the headers that are meant for the sidecar, and leaves those for the handler.
func (x *exchange) asCall(target protocol.Target, message, path string) (context.Context, context.CancelFunc, Call, error) {
	sent := *x.request
	sent.Target, sent.Header = path, x.request.Header.EndToEnd()
	call := Call{App: x.app, To: target, Message: message, Role: x.request.Header.Get(localapi.HeaderRole), Request: &sent}
	text := x.request.Header.Get(localapi.HeaderTimeout)
	if text == "" {
		return x.watch(), func() {}, call, nil
	}
	timeout, err := protocol.ParseDuration(text)
	if err = cmp.Or(err, timeout.AtLeast(time.Microsecond)); err != nil {
		return nil, nil, call, protocol.Errorf(protocol.InvalidRequest, "%s: %v", localapi.HeaderTimeout, err)
	}
	late := protocol.Errorf(protocol.Timeout, "the call took longer than its %s of %v", localapi.HeaderTimeout, timeout).
		WithHint("the handler may have run; allow more time, or check before you send the call again")
	ctx, cancel := context.WithTimeoutCause(x.watch(), time.Duration(timeout), late)
	return ctx, cancel, call, nil
}
