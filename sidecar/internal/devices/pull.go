package devices

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
)

const notableWait = 20 * time.Millisecond

// pullQueue is where a device's requests meet the apps that poll for them.
type pullQueue struct {
	requests *pulledRequests
	owner    *access.Owner
	offers   chan *pull // unbuffered: a request waits in its own goroutine, in the order of arrival
	closed   chan struct{}
	close    func()
}

func newPullQueue(requests *pulledRequests, owner *access.Owner) *pullQueue {
	q := &pullQueue{requests: requests, owner: owner, offers: make(chan *pull), closed: make(chan struct{})}
	q.close = sync.OnceFunc(func() { close(q.closed) })
	return q
}

// pull is a request for a handler that pulls.
type pull struct {
	ctx     context.Context
	request *http1.Request
	owner   *access.Owner
	ack     func()

	handed  chan handing
	replies chan *http1.Response
	over    chan struct{} // closed when it takes no reply any more
	taken   bool          // guarded by the lock of pulledRequests
}

type handing struct {
	written bool
	err     error
}

func (q *pullQueue) deliver(ctx context.Context, id string, req *http1.Request, progress apps.Progress) (*http1.Response, error) {
	if req.Method == http.MethodConnect {
		return nil, apps.WrongMode(true)
	}
	if req.Upgrade != "" { // an app that pulls cannot switch protocols, so it gets the plain request
		req = &http1.Request{Method: req.Method, Target: req.Target, Header: req.Header}
	}
	p := &pull{
		ctx: ctx, request: req, owner: q.owner, ack: progress.Ack,
		handed: make(chan handing, 1), replies: make(chan *http1.Response), over: make(chan struct{}),
	}
	if err := q.requests.add(id, p); err != nil {
		return nil, err
	}
	defer q.requests.remove(id)
	queued := time.Now()
	for offers, closed := q.offers, q.closed; ; {
		select {
		case offers <- p:
			offers, closed = nil, nil
			q.requests.setTaken(p, true)
			progress.Reached()
			if time.Since(queued) > notableWait {
				progress.Ack() // the app gets the whole timeout, however long the request has waited
			}
		case <-closed:
			return nil, protocol.Errorf(protocol.HandlerUnreachable, "the device went away before an app pulled the request")
		case result := <-p.handed:
			switch {
			case !result.written && !errors.Is(result.err, http1.ErrSource):
				offers, closed = q.offers, q.closed
				q.requests.setTaken(p, false)
			case errors.Is(result.err, protocol.HandlerFailed):
				return nil, result.err
			case result.err != nil:
				return nil, protocol.Errorf(protocol.HandlerFailed, "the app broke off while it pulled the request")
			}
		case reply := <-p.replies:
			return reply, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Next implements server.Devices.
func (t *Table) Next(ctx context.Context, app server.App, name string) (*server.Pulled, error) {
	d := t.set().get(name)
	switch {
	case d == nil:
		return nil, errNoDevice(name)
	case !d.Owner.Admits(app):
		return nil, errNotYours(name)
	case !d.pulls():
		return nil, protocol.Errorf(protocol.InvalidRequest, "every handler of the device %s has a url, so there is nothing to pull", name)
	}
	var p *pull
	select {
	case p = <-d.queue.offers:
	default:
		select {
		case p = <-d.queue.offers:
		case <-d.queue.closed:
			if t.set().get(name) == d {
				return nil, protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is stopping").WithHint("try again shortly")
			}
			return t.Next(ctx, app, name)
		case <-ctx.Done():
			return nil, nil
		}
	}
	return &server.Pulled{
		Request: p.request, Context: p.ctx, Ack: p.ack, Reply: func(answer *http1.Response) { p.reply(answer) },
		Handed: func(written bool, err error) { p.handed <- handing{written, err} },
	}, nil
}

func (p *pull) reply(answer *http1.Response) (taken bool) {
	select {
	case p.replies <- answer:
		return true
	case <-p.over:
		return false
	}
}

// Ack implements server.Devices.
func (t *Table) Ack(app server.App, id string) error {
	p, err := t.pulled.find(app, id)
	if err == nil {
		p.ack()
	}
	return err
}

// Reply implements server.Devices.
func (t *Table) Reply(app server.App, id string, answer *http1.Response) error {
	p, err := t.pulled.find(app, id)
	if err != nil {
		return err
	}
	var body *replyBody
	if answer.Stream != nil {
		body = &replyBody{Stream: answer.Stream, closed: make(chan struct{})}
		answer.Stream = body
	}
	if !p.reply(answer) {
		return errGone()
	}
	if body == nil {
		return nil
	}
	return body.wait(p.ctx)
}

// replyBody lends the body of an app's reply to the goroutine that serves the call.
type replyBody struct {
	http1.Stream
	reading sync.Mutex
	whole   bool
	once    sync.Once
	closed  chan struct{}
}

func (b *replyBody) Next() ([]byte, error) {
	b.reading.Lock()
	defer b.reading.Unlock()
	piece, err := b.Stream.Next()
	b.whole = errors.Is(err, io.EOF)
	return piece, err
}

func (b *replyBody) Close() {
	b.Stream.Close()
	b.once.Do(func() { close(b.closed) })
}

func (b *replyBody) wait(ctx context.Context) error {
	select {
	case <-b.closed:
	case <-ctx.Done():
		b.Stream.Close()
	}
	b.reading.Lock()
	defer b.reading.Unlock()
	if !b.whole {
		return errGone()
	}
	return nil
}
