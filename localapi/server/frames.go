package server

import (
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
	orders sync.WaitGroup // counts those that are open
	calls  atomic.Int32   // that have no answer yet

	mu       sync.Mutex
	open     map[uint64]*order        // calls and serves, by the app's ID
	requests map[uint64]*frameRequest // by the sidecar's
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
		open: make(map[uint64]*order), requests: make(map[uint64]*frameRequest),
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
	f.cancelOrders()
	f.orders.Wait()
	f.tasks.Wait()
	f.abandonRequests()
	f.conn.Stop()
	return nil
}

func (f *frameSession) read() error {
	for frame := new(frames.Frame); ; {
		if err := f.conn.Receive(frame); err != nil {
			return err
		}
		switch frame.Kind {
		case frames.Call:
			if o := f.enter(frame.ID); o != nil {
				o.call(frame)
			}
		case frames.Serve:
			if o := f.enter(frame.ID); o != nil {
				serve := *frame
				o.run(func(ctx context.Context) error { return f.serve(ctx, &serve) })
			}
		case frames.Cancel:
			f.mu.Lock()
			o := f.open[frame.ID]
			f.mu.Unlock()
			o.cancel()
		case frames.Answer, frames.Ack:
			f.settle(frame)
		default:
			f.fail(frame.ID, protocol.Errorf(protocol.InvalidRequest, "an app sends no frame of the kind %d", frame.Kind))
		}
	}
}

func (f *frameSession) fail(id uint64, cause error) {
	failure := *protocol.AsError(cause)
	failure.Message = protocol.Clip(failure.Message, protocol.MaxInline)
	_ = f.conn.Send(&frames.Frame{ID: id, Kind: frames.Answer, Error: &failure, Header: withRequestID(nil, failure.RequestID)}) // the app has gone
}

func checkFrameSize(frame *frames.Frame) error {
	if len(frame.Body) > frames.MaxBody || len(frame.Header)+len(frame.Path)+len(frame.Method) > protocol.MaxHeadSize {
		return protocol.Errorf(protocol.TooLarge, "a frame has at most %v of body and %v of headers",
			protocol.Size(frames.MaxBody), protocol.Size(protocol.MaxHeadSize)).WithHint("send a larger body over HTTP")
	}
	return nil
}
