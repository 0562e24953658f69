package devices

import (
	"container/list"
	"context"
	"time"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/access"
)

const notableWait = 20 * time.Millisecond

// pullQueue is where a device's requests meet the apps that poll for them. One of its two lists is always empty.
type pullQueue struct {
	requests *pulledRequests
	owner    *access.Owner

	// Guarded by the lock of requests.
	waiting list.List // of *Pull, in the order of arrival
	pollers list.List // of *poller, likewise
	closed  bool
}

// poller is an app that waits for a request.
type poller struct {
	take func(*server.Pulled) (withdraw func()) // nil for one that takes a single request
	got  chan *server.Pulled                    // nil if the queue has closed
}

func errDeviceGone() error {
	return protocol.Errorf(protocol.HandlerUnreachable, "the device went away before an app pulled the request")
}

// dispatch gives a request to the app whose turn it is, or queues it. It runs under the lock.
func (q *pullQueue) dispatch(p *Pull) error {
	turn := q.pollers.Front()
	switch {
	case q.closed:
		return errDeviceGone()
	case turn == nil:
		p.waiting, p.queued = q.waiting.PushBack(p), time.Now()
		return nil
	}
	app, pulled := turn.Value.(*poller), p.handOver()
	if app.take != nil {
		if p.withdraw = app.take(pulled); p.withdraw != nil {
			q.pollers.MoveToBack(turn)
			return nil
		}
	}
	q.pollers.Remove(turn)
	app.got <- pulled
	return nil
}

// poll returns nil if ctx ends first, and closed if the queue does.
func (q *pullQueue) poll(ctx context.Context, take func(*server.Pulled) func()) (pulled *server.Pulled, closed bool) {
	mu := &q.requests.mu
	mu.Lock()
	if q.closed || q.waiting.Len() > 0 {
		defer mu.Unlock()
		return q.oldest(), q.closed
	}
	app := &poller{take: take, got: make(chan *server.Pulled, 1)}
	place := q.pollers.PushBack(app)
	mu.Unlock()

	select {
	case pulled = <-app.got:
		return pulled, pulled == nil
	case <-ctx.Done():
	}
	mu.Lock()
	defer mu.Unlock()
	q.pollers.Remove(place)
	if len(app.got) > 0 {
		pulled = <-app.got
	}
	return pulled, false
}

func (q *pullQueue) oldest() *server.Pulled {
	if q.waiting.Len() == 0 {
		return nil
	}
	p := q.waiting.Remove(q.waiting.Front()).(*Pull)
	if p.waiting = nil; time.Since(p.queued) > notableWait {
		p.waiter.Ack() // the app gets the whole timeout, however long the request has waited
	}
	return p.handOver()
}

// close refuses the requests that no app has pulled, and ends the polls.
func (q *pullQueue) close() {
	var refused []*Pull
	q.requests.mu.Lock()
	q.closed = true
	for q.pollers.Len() > 0 {
		q.pollers.Remove(q.pollers.Front()).(*poller).got <- nil
	}
	for q.waiting.Len() > 0 {
		p := q.waiting.Front().Value.(*Pull)
		p.leave()
		refused = append(refused, p)
	}
	q.requests.mu.Unlock()
	for _, p := range refused {
		p.waiter.Settle(nil, errDeviceGone())
	}
}

// Next implements server.Devices.
func (t *Table) Next(ctx context.Context, app server.App, name string) (*server.Pulled, error) {
	return t.Feed(ctx, app, name, nil)
}

// Feed is that of server.Backend.
func (t *Table) Feed(ctx context.Context, app server.App, name string, take func(*server.Pulled) func()) (*server.Pulled, error) {
	for {
		d := t.set().get(name)
		switch {
		case d == nil:
			return nil, errNoDevice(name)
		case !d.Owner.Admits(app):
			return nil, errNotYours(name)
		case !d.pulls():
			return nil, protocol.Errorf(protocol.InvalidRequest, "every handler of the device %s has a url, so there is nothing to pull", name)
		}
		if pulled, closed := d.queue.poll(ctx, take); !closed {
			return pulled, nil
		}
		if t.set().get(name) == d {
			return nil, protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is stopping").WithHint("try again shortly")
		}
	}
}
