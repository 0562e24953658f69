package server

import (
	"cmp"
	"context"
	"io"
	"net/http"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/internal/frames"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// frameRequest is a request that the app has been sent and has not answered.
type frameRequest struct {
	*Pulled
	serve   uint64
	body    *lentBody   // nil if all of it was in the frame
	unwatch func() bool // nil if the device says when the call ends
}

// serve passes a device's requests on for as long as the app wants.
func (f *frameSession) serve(ctx context.Context, frame *frames.Frame) error {
	device, devices := localapi.Device{Name: frame.Target, Type: frame.Type}, f.server.backend.Devices
	for _, h := range frame.Handlers {
		device.Handlers = append(device.Handlers, localapi.Handler{Message: h.Message, Timeout: h.Timeout})
	}
	detach, err := devices.Attach(ctx, f.app, device)
	if err != nil {
		return err
	}
	defer detach()
	for err = f.conn.Send(&frames.Frame{ID: frame.ID, Kind: frames.Answer}); err == nil && ctx.Err() == nil; {
		var pulled *Pulled
		if pulled, err = f.next(ctx, frame); pulled != nil {
			err = f.pass(ctx, frame, pulled)
		}
	}
	if ctx.Err() != nil && f.ctx.Err() == nil {
		f.abandon(func(r *frameRequest) bool { return r.serve == frame.ID })
	}
	return err
}

// next blocks for a request that cannot be passed on at once. Those that can, it passes on from the link's reader.
func (f *frameSession) next(ctx context.Context, serve *frames.Frame) (*Pulled, error) {
	backend := &f.server.backend
	if backend.Feed == nil {
		return backend.Devices.Next(ctx, f.app, serve.Target)
	}
	return backend.Feed(ctx, f.app, serve.Target, func(pulled *Pulled) (withdraw func()) {
		if pulled.Stream != nil || ctx.Err() != nil || !f.conn.HasRoom() {
			return nil
		}
		frame := requestFrame(serve, pulled)
		f.mu.Lock()
		id := f.add(&frame, &frameRequest{Pulled: pulled, serve: serve.ID})
		f.mu.Unlock()
		f.conn.PostNow(&frame)
		return func() { f.withdraw(id) }
	})
}

func (f *frameSession) pass(ctx context.Context, serve *frames.Frame, pulled *Pulled) error {
	if ctx.Err() != nil {
		pulled.Handed(false, io.ErrClosedPipe)
		return nil
	}
	request, frame := &frameRequest{Pulled: pulled, serve: serve.ID}, requestFrame(serve, pulled)
	if pulled.Stream != nil {
		request.body = f.server.bodies.lend(f.app, pulled.Stream)
		frame.More = request.body.name
	}
	f.mu.Lock()
	id := f.add(&frame, request)
	request.unwatch = context.AfterFunc(pulled.Context, func() { f.withdraw(id) })
	f.mu.Unlock()
	return f.conn.Send(&frame)
}

func requestFrame(serve *frames.Frame, pulled *Pulled) frames.Frame {
	return frames.Frame{
		Kind: frames.Request, Serve: serve.ID, Target: serve.Target, Message: pulled.Header.Get(localapi.HeaderMessage),
		Method: pulled.Method, Path: []byte(pulled.Target), Header: pulled.Header, Body: pulled.Data,
	}
}

// add numbers a request, under the lock.
func (f *frameSession) add(frame *frames.Frame, request *frameRequest) uint64 {
	f.lastID++
	frame.ID, f.requests[f.lastID] = f.lastID, request
	return f.lastID
}

// withdraw tells the app of a call that has ended, unless it has answered.
func (f *frameSession) withdraw(id uint64) {
	if f.take(id) != nil {
		f.conn.PostNow(&frames.Frame{ID: id, Kind: frames.Cancel})
	}
}

// take removes a request from those that are open, and returns it if it was.
func (f *frameSession) take(id uint64) *frameRequest {
	f.mu.Lock()
	request := f.requests[id]
	delete(f.requests, id)
	f.mu.Unlock()
	if request != nil && request.unwatch != nil {
		request.unwatch()
		if request.body != nil {
			request.body.reclaim()
		}
	}
	return request
}

// settle takes an ack or an answer. One for a call that has ended is dropped.
func (f *frameSession) settle(frame *frames.Frame) {
	if frame.Kind == frames.Ack {
		f.mu.Lock()
		defer f.mu.Unlock()
		if request := f.requests[frame.ID]; request != nil {
			request.Ack()
		}
		return
	}
	request := f.take(frame.ID)
	if request == nil {
		return
	}
	answer := &http1.Response{Status: cmp.Or(frame.Status, http.StatusOK), Header: frame.Header, Content: http1.Content{Data: frame.Body}}
	switch err := cmp.Or(checkFrameSize(frame), answer.Check(request.Request)); {
	case frame.Error != nil:
		request.Handed(true, protocol.Errorf(protocol.HandlerFailed, "%s", frame.Error.Message))
	case err != nil:
		request.Handed(true, protocol.Errorf(protocol.HandlerFailed, "the handler's answer is malformed: %v", err))
	default:
		if request.Method != http.MethodHead {
			answer.Header = answer.Header.Without("Content-Length")
		}
		request.Reply(answer)
	}
}

func (f *frameSession) abandonRequests() { f.abandon(func(*frameRequest) bool { return true }) }

// abandon fails the requests of an app that will not answer them.
func (f *frameSession) abandon(lost func(*frameRequest) bool) {
	var ids []uint64
	f.mu.Lock()
	for id, request := range f.requests {
		if lost(request) {
			ids = append(ids, id)
		}
	}
	f.mu.Unlock()
	for _, id := range ids {
		if request := f.take(id); request != nil {
			request.Handed(true, protocol.Errorf(protocol.HandlerFailed, "the app went away during the call"))
		}
	}
}
