package server

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/localapi/internal/frames"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/crew"
	"github.com/qmesh/qmesh/protocol/http1"
)

// frameSession is one app's connection of frames.
type frameSession struct {
	server *Server
	app    App
	conn   *frames.Conn
	ctx    context.Context
	tasks  crew.Crew
	calls  atomic.Int32 // that have no answer yet

	mu       sync.Mutex
	open     map[uint64]context.CancelFunc // calls and serves, by the app's ID
	requests map[uint64]*frameRequest      // by the sidecar's
	lastID   uint64
}

func (s *Server) frames(x *exchange) error {
	if x.request.Upgrade != frames.Upgrade {
		return protocol.Errorf(protocol.InvalidRequest, "this route needs the headers Connection: Upgrade and Upgrade: %s", frames.Upgrade)
	}
	var err error
	if x.answered, err = x.http.WriteResponse(x.request, &http1.Response{
		Status: http.StatusSwitchingProtocols, Upgrade: frames.Upgrade,
		Header: http1.Header(nil).Add(frames.SelectorsHeader, "true"),
	}); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(s.ctx)
	f := &frameSession{
		server: s, app: x.app, conn: frames.NewConn(x.http.Upgraded()), ctx: ctx,
		open: make(map[uint64]context.CancelFunc), requests: make(map[uint64]*frameRequest),
	}
	x.frames.Store(f)
	if x.app.Login != nil {
		defer context.AfterFunc(x.app.Login.Context, func() { _ = x.socket.Close() })()
	}
	if err := f.read(); errors.Is(err, protocol.InvalidRequest) {
		_ = x.socket.SetWriteDeadline(time.Now().Add(time.Second)) // the app may not be reading
		f.fail(0, err)
		f.conn.Flush()
	}
	cancel()
	_ = x.socket.Close() // which frees whoever waits to send
	f.tasks.Wait()
	f.abandonRequests()
	f.conn.Stop()
	return nil
}

func (f *frameSession) read() error {
	for {
		frame, err := f.conn.Receive()
		if err != nil {
			return err
		}
		switch frame.Kind {
		case frames.Call:
			f.begin(frame, f.call)
		case frames.Serve:
			f.begin(frame, f.serve)
		case frames.Cancel:
			f.mu.Lock()
			if cancel := f.open[frame.ID]; cancel != nil {
				cancel()
			}
			f.mu.Unlock()
		case frames.Answer, frames.Ack:
			f.settle(frame)
		default:
			f.fail(frame.ID, protocol.Errorf(protocol.InvalidRequest, "an app sends no frame of the kind %d", frame.Kind))
		}
	}
}

func (f *frameSession) begin(frame *frames.Frame, run func(context.Context, *frames.Frame) error) {
	ctx, cancel := context.WithCancel(f.ctx)
	var err error
	f.mu.Lock()
	switch {
	case frame.ID == 0 || f.open[frame.ID] != nil:
		err = protocol.Errorf(protocol.InvalidRequest, "the ID %d is zero, or in use", frame.ID)
	case len(f.open) >= protocol.MaxCallsOut:
		err = protocol.Errorf(protocol.Busy, "the limit of %d calls in flight is reached", protocol.MaxCallsOut)
	default:
		f.open[frame.ID] = cancel
	}
	f.mu.Unlock()
	if err != nil {
		cancel()
		f.fail(frame.ID, err)
		return
	}
	f.tasks.Go(func() {
		if err := run(ctx, frame); err != nil && ctx.Err() == nil {
			f.fail(frame.ID, err)
		}
		cancel()
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.open, frame.ID)
	})
}

func (f *frameSession) fail(id uint64, cause error) {
	failure := *protocol.AsError(cause)
	failure.Message = protocol.Clip(failure.Message, protocol.MaxInline)
	_ = f.conn.Send(&frames.Frame{ID: id, Kind: frames.Answer, Error: &failure, Header: withRequestID(nil, failure.RequestID)}) // the app has gone
}

func (f *frameSession) call(ctx context.Context, frame *frames.Frame) error {
	requestID := f.server.newRequestID()
	if err := f.carry(ctx, frame, requestID); err != nil {
		failure := *protocol.AsError(err) // a copy, since calls share some errors
		failure.RequestID = requestID
		return &failure
	}
	return nil
}

func (f *frameSession) carry(ctx context.Context, frame *frames.Frame, requestID string) error {
	f.calls.Add(1)
	defer f.calls.Add(-1)
	target, err := protocol.ParseTarget(frame.Target)
	if err != nil {
		return err
	}
	req := &http1.Request{
		Method: cmp.Or(frame.Method, http.MethodPost), Target: string(frame.Path), Header: frame.Header, Content: http1.Content{Data: frame.Body},
	}
	if err := cmp.Or(checkFrameSize(frame), req.Check()); err != nil || req.Tunnels() {
		return badRequest(cmp.Or(err, errors.New("a tunnel needs a connection of its own")))
	}
	req.Header = req.Header.Without("Content-Length")
	ctx, cancel, call, err := newCall(ctx, f.app, req, target, frame.Message)
	if err != nil {
		return err
	}
	defer cancel()
	call.RequestID = requestID
	resp, err := f.server.backend.Caller.Call(ctx, call)
	if err != nil {
		return err
	}
	defer resp.Close()
	answer := &frames.Frame{ID: frame.ID, Kind: frames.Answer, Status: resp.Status, Header: resp.Header, Body: resp.Data}
	if resp.Stream == nil {
		return f.conn.Send(answer)
	}
	body := f.server.bodies.lend(f.app, resp.Stream)
	defer body.reclaim()
	answer.More = body.name
	if f.conn.Send(answer) == nil {
		body.await(ctx)
	}
	return nil
}

func checkFrameSize(frame *frames.Frame) error {
	if len(frame.Body) > frames.MaxBody || len(frame.Header)+len(frame.Path)+len(frame.Method) > protocol.MaxHeadSize {
		return protocol.Errorf(protocol.TooLarge, "a frame has at most %v of body and %v of headers",
			protocol.Size(frames.MaxBody), protocol.Size(protocol.MaxHeadSize)).WithHint("send a larger body over HTTP")
	}
	return nil
}
