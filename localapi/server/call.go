package server

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

func (s *Server) call(x *exchange) error {
	target, err := protocol.ParseTarget(x.params[0])
	if err != nil {
		return err
	}
	req := *x.request
	req.Target = x.rest
	return s.carry(x, &req, target, x.params[1])
}

// tcp carries raw bytes as the two bodies of one request. Their chunks let a Unix socket tell an end from a reset.
func (s *Server) tcp(x *exchange) error {
	target, err := protocol.ParseTarget(x.params[0])
	if err != nil {
		return err
	}
	if x.request.Stream == nil || x.request.Tunnels() || len(x.request.Data) > 0 {
		return protocol.Errorf(protocol.InvalidRequest, "the body must be chunked")
	}
	req := &http1.Request{Method: http.MethodConnect, Header: x.request.Header.Without("Content-Length"), Content: x.request.Content}
	return s.carry(x, req, target, x.params[1])
}

// carry makes a request a call, and passes the answer back.
func (s *Server) carry(x *exchange, req *http1.Request, target protocol.Target, message string) error {
	watched := x.watch()
	if req.Method == http.MethodConnect {
		x.lookout.stop() // an app that closes a raw stream may have left bytes that must still be delivered
	}
	ctx, cancel, call, err := newCall(watched, x.app, req, target, message)
	if err != nil {
		return err
	}
	defer cancel()
	call.RequestID = x.requestID
	resp, err := s.backend.Caller.Call(ctx, call)
	if err != nil {
		return err
	}
	if resp.Sent == nil {
		return x.respond(resp)
	}
	defer resp.Close()
	x.lookout.stop()
	return x.tunnel(resp, func() (err error) {
		x.answered, err = x.http.WriteResponse(x.request, resp)
		return err
	})
}

func (s *Server) newRequestID() string {
	if s.backend.NewRequestID == nil {
		return ""
	}
	return s.backend.NewRequestID()
}

// withRequestID adds nothing for a request that is no call.
func withRequestID(header http1.Header, id string) http1.Header {
	if id == "" {
		return header
	}
	return header.Add(localapi.HeaderRequestID, id)
}

// newCall is readCall with a context that ends at the call's timeout.
func newCall(ctx context.Context, app App, req *http1.Request, target protocol.Target, message string) (context.Context, context.CancelFunc, Call, error) {
	call, timeout, err := readCall(app, req, target, message)
	if err != nil {
		return nil, nil, call, err
	}
	ctx, cancel := limit(ctx, timeout)
	return ctx, cancel, call, nil
}

// readCall reads the headers that are meant for the sidecar, and leaves req with those for the handler.
func readCall(app App, req *http1.Request, target protocol.Target, message string) (call Call, timeout protocol.Duration, err error) {
	call = Call{App: app, To: target, Message: message, Request: req}
	if len(req.Header) == 0 {
		return call, 0, nil
	}
	call.Role = req.Header.Get(localapi.HeaderRole)
	text := req.Header.Get(localapi.HeaderTimeout)
	if call.Where, err = selectorIn(req.Header); err != nil {
		return call, 0, err
	}
	req.Header = req.Header.EndToEnd()
	if text == "" {
		return call, 0, nil
	}
	timeout, err = protocol.ParseDuration(text)
	if err = cmp.Or(err, timeout.AtLeast(time.Microsecond)); err != nil {
		return call, 0, protocol.Errorf(protocol.InvalidRequest, "%s: %v", localapi.HeaderTimeout, err)
	}
	return call, timeout, nil
}

// limit takes a timeout of 0 for none.
func limit(ctx context.Context, timeout protocol.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return ctx, func() {}
	}
	late := protocol.Errorf(protocol.Timeout, "the call took longer than its %s of %v", localapi.HeaderTimeout, timeout).
		WithHint("the handler may have run; allow more time, or check before you send the call again")
	return context.WithTimeoutCause(ctx, time.Duration(timeout), late)
}

// selectorIn reads Qmesh-Where. Several lines of it must all hold, and so must those given beside it.
func selectorIn(header http1.Header, lines ...string) (protocol.Selector, error) {
	for name, value := range header.All() {
		if len(name) == len(localapi.HeaderWhere) && strings.EqualFold(string(name), localapi.HeaderWhere) {
			lines = append(lines, string(value))
		}
	}
	return parseSelectors(lines)
}

// parseSelectors takes none for no selector, but refuses one that is empty.
func parseSelectors(texts []string) (protocol.Selector, error) {
	if texts == nil {
		return "", nil
	}
	return protocol.ParseSelector(strings.Join(texts, ","))
}
