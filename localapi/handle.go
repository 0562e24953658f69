package localapi

import (
	"context"
	"errors"
	"log"
	"net"
	"net/http"
	"runtime/debug"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi/internal/frames"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/crew"
)

// The pauses between attempts to reach a sidecar that is away.
const (
	firstRetry = 20 * time.Millisecond
	lastRetry  = time.Second
)

// HandlerFunc answers a call. Its error reaches the caller as handler_failed. Its context ends if the caller leaves.
type HandlerFunc func(ctx context.Context, req *Request) (*Response, error)

// Handle offers a device, whose handlers have no URL, and runs handler for each call to it, concurrently. The device
// exists while Handle runs, and is registered again after a restart of the sidecar. When ctx ends, so do the handlers'
// contexts, and Handle returns nil once they have. It returns an error if the sidecar refuses the device.
func (c *Client) Handle(ctx context.Context, device Device, handler HandlerFunc) error {
	return c.offer(ctx, device, func(ctx context.Context, in *incoming) error {
		frame := &in.frame
		req := &Request{Method: frame.Method, Path: string(frame.Path), Header: decodeHeader(frame.Header), Body: frame.Body}
		req.Target, req.Message = frame.Target, frame.Message
		if frame.More != "" {
			rest, err := c.fetch(ctx, frame.More) //nolint:bodyclose // readRest does
			if err == nil {
				req.Body, err = readRest(req.Body, rest.Body)
			}
			if err != nil {
				return err
			}
		}
		resp, err := handler(ctx, req)
		if err != nil {
			return err
		}
		if resp == nil {
			resp = new(Response)
		}
		return in.answer(ctx, resp)
	})
}

// Serve is Handle for an http.Handler. Bodies stream in both directions, but the connection cannot be hijacked: for
// WebSocket, listen on a socket and register its URL.
func (c *Client) Serve(ctx context.Context, device Device, handler http.Handler) error {
	return c.offer(ctx, device, func(ctx context.Context, in *incoming) error { return in.serveHTTP(ctx, handler) })
}

// Ack gains time for the call whose handler was given ctx, by starting the broker's request_timeout again.
func Ack(ctx context.Context) error {
	in, ok := ctx.Value(incomingKey{}).(*incoming)
	switch {
	case !ok:
		return errors.New("the context is not a handler's")
	case ctx.Err() != nil || in.session.frames.Post(ctx, &frames.Frame{ID: in.frame.ID, Kind: frames.Ack}) != nil:
		return protocol.Errorf(protocol.RequestGone, "the call has ended")
	}
	return nil
}

// service is one Handle or Serve.
type service struct {
	client   *Client
	ctx      context.Context
	handle   func(context.Context, *incoming) error
	handlers crew.Crew
}

func (c *Client) offer(ctx context.Context, device Device, handle func(context.Context, *incoming) error) error {
	serve := frames.Frame{Kind: frames.Serve, Target: device.Name, Type: device.Type}
	for _, h := range device.Handlers {
		if h.URL != "" {
			return protocol.Errorf(protocol.InvalidRequest, "the handler for %q has a URL, and so needs no app to serve it", h.Message)
		}
		if h.Health != "" {
			return protocol.Errorf(protocol.InvalidRequest, "the handler for %q has no URL, and so can have no health check", h.Message)
		}
		serve.Handlers = append(serve.Handlers, frames.Handler{Message: h.Message, Timeout: h.Timeout})
	}
	if err := frames.Check(&serve); err != nil {
		return err
	}
	svc := &service{client: c, ctx: ctx, handle: handle}
	defer svc.handlers.Wait()
	for pause := firstRetry; ; pause = min(2*pause, lastRetry) {
		registered, err := svc.attach(serve)
		if ctx.Err() != nil || errors.Is(err, net.ErrClosed) {
			return nil
		}
		if !errors.Is(err, protocol.BrokerUnreachable) && !errors.Is(err, protocol.OutcomeUnknown) && !errors.Is(err, protocol.Busy) {
			return err
		}
		if registered {
			pause = firstRetry
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

// attach serves over one session, and returns why that ended.
func (svc *service) attach(serve frames.Frame) (registered bool, err error) {
	s, err := svc.client.connect(svc.ctx)
	if err != nil {
		return false, err
	}
	waiting := s.open(&serve, svc)
	defer s.forget(serve.ID, waiting, true)
	s.post(svc.ctx, &serve)
	for {
		if _, err := waiting.await(svc.ctx); err != nil {
			return registered, err
		}
		registered = true
	}
}

// start runs under the session's lock.
func (svc *service) start(s *session, frame *frames.Frame) {
	in := &incoming{service: svc, session: s, frame: *frame}
	s.handling[frame.ID] = in
	svc.handlers.Go(func() {
		ctx := (*handlerContext)(in)
		if err := svc.run(ctx, in); err != nil {
			failure := protocol.Errorf(protocol.HandlerFailed, "%s", strings.ToValidUTF8(protocol.Clip(err.Error(), 512), "?"))
			_ = s.frames.Post(ctx, &frames.Frame{ID: in.frame.ID, Kind: frames.Answer, Error: failure}) // the end of the connection fails it too
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.handling, in.frame.ID)
		in.end()
	})
}

// run keeps a panic to its one call, as net/http does. The caller on another machine is not told its text.
func (svc *service) run(ctx context.Context, in *incoming) (err error) {
	defer func() {
		if fault := recover(); fault != nil {
			err = errors.New("the handler panicked")
			if fault != http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
				log.Printf("qmesh: panic serving a call: %v\n%s", fault, debug.Stack())
			}
		}
	}()
	return svc.handle(ctx, in)
}
