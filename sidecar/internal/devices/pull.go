package devices

import (
	"container/list"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/apps"
)

// Waiter is told what becomes of a request that waits for an app to pull it. None of its methods may block.
type Waiter interface {
	apps.Progress
	// Settle takes the head of the answer, which must be closed, or why there is none. It is called once. HandlerUnreachable
	// means that no app has seen the request.
	Settle(answer *http1.Response, err error)
}

// Pull is a request for a handler that pulls. Its zero value is for Offer.
type Pull struct {
	queue   *pullQueue
	id      string
	ctx     context.Context
	request *http1.Request
	waiter  Waiter

	// Guarded by the lock of pulledRequests.
	waiting  *list.Element // set while it is in the queue
	queued   time.Time
	taken    bool
	settled  bool
	withdraw func()
}

// Offer passes a request to an app that waits for one, or else queues it, and does not block. The Pull must be closed when ctx ends.
func (h *Handler) Offer(ctx context.Context, p *Pull, requestID string, req *http1.Request, waiter Waiter) {
	if req.Upgrade != "" { // an app that pulls cannot switch protocols, so it gets the plain request
		req = &http1.Request{Method: req.Method, Target: req.Target, Header: req.Header}
	}
	*p = Pull{queue: h.queue, id: requestID, ctx: ctx, request: req, waiter: waiter}
	if err := p.offer(); err != nil {
		p.settle(nil, err)
	}
}

func (p *Pull) offer() error {
	if p.request.Method == http.MethodConnect {
		return apps.WrongMode(true)
	}
	r := p.queue.requests
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.add(p); err != nil {
		return err
	}
	return p.queue.dispatch(p)
}

// handOver runs under the lock.
func (p *Pull) handOver() *server.Pulled {
	p.taken = true
	p.waiter.Reached()
	return &server.Pulled{
		Request: p.request, Context: p.ctx, Ack: p.waiter.Ack, Handed: p.handed,
		Reply: func(answer *http1.Response) { p.settle(answer, nil) },
	}
}

func (p *Pull) handed(written bool, err error) {
	switch {
	case !written && !errors.Is(err, http1.ErrSource):
		err = p.requeue()
	case err != nil && !errors.Is(err, protocol.HandlerFailed):
		err = protocol.Errorf(protocol.HandlerFailed, "the app broke off while it pulled the request")
	}
	if err != nil {
		p.settle(nil, err)
	}
}

func (p *Pull) requeue() error {
	p.queue.requests.mu.Lock()
	defer p.queue.requests.mu.Unlock()
	if p.settled {
		return nil
	}
	p.taken = false
	return p.queue.dispatch(p)
}

// settle reports whether this was the request's first outcome, which is the one that counts.
func (p *Pull) settle(answer *http1.Response, err error) bool {
	p.queue.requests.mu.Lock()
	first := p.leave()
	p.queue.requests.mu.Unlock()
	if first {
		p.waiter.Settle(answer, err)
	}
	return first
}

// leave runs under the lock, and reports whether the request was still open.
func (p *Pull) leave() bool {
	if p.settled {
		return false
	}
	p.settled = true
	if p.waiting != nil {
		p.queue.waiting.Remove(p.waiting)
	}
	p.queue.requests.remove(p)
	return true
}

// Close follows the end of the call. It settles a request that is still open, and tells the app that has it. It may be called
// more than once, and on the zero value.
func (p *Pull) Close() {
	if p.queue == nil {
		return
	}
	p.queue.requests.mu.Lock()
	open, withdraw := p.leave(), p.withdraw
	p.withdraw = nil
	p.queue.requests.mu.Unlock()
	if withdraw != nil {
		withdraw()
	}
	if open {
		p.waiter.Settle(nil, context.Canceled)
	}
}
