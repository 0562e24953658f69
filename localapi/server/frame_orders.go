package server

import (
	"context"
	"maps"
	"slices"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// order is a Call or a Serve that an app has open. It gets a goroutine and a context only if it has to wait in one.
type order struct {
	session *frameSession
	id      uint64

	// Of a call.
	request   http1.Request
	requestID string
	flight    Flight // belongs to the session's reader

	// Guarded by the session's lock.
	cancelled bool
	stop      context.CancelFunc
}

// enter returns an order that must be ended, or nil after it has told the app why not.
func (f *frameSession) enter(id uint64) *order {
	o := &order{session: f, id: id}
	var err error
	f.mu.Lock()
	switch {
	case id == 0 || f.open[id] != nil:
		err = protocol.Errorf(protocol.InvalidRequest, "the ID %d is zero, or in use", id)
	case len(f.open) >= protocol.MaxCallsOut:
		err = protocol.Errorf(protocol.Busy, "the limit of %d calls in flight is reached", protocol.MaxCallsOut)
	default:
		f.open[id] = o
	}
	f.mu.Unlock()
	if err != nil {
		f.fail(id, err)
		return nil
	}
	f.orders.Add(1)
	return o
}

func (o *order) end() {
	f := o.session
	f.mu.Lock()
	delete(f.open, o.id)
	f.mu.Unlock()
	f.orders.Done()
}

// run does the rest of the order in a goroutine, and ends it.
func (o *order) run(rest func(context.Context) error) {
	f := o.session
	ctx, stop := context.WithCancel(f.ctx)
	f.mu.Lock()
	if o.stop = stop; o.cancelled {
		stop()
	}
	f.mu.Unlock()
	f.tasks.Go(func() {
		if err := rest(ctx); err != nil && ctx.Err() == nil {
			f.fail(o.id, err)
		}
		stop()
		o.end()
	})
}

// cancel is for the session's reader, and does nothing for nil.
func (o *order) cancel() {
	if o == nil {
		return
	}
	o.session.mu.Lock()
	stop := o.stop
	o.cancelled = true
	o.session.mu.Unlock()
	if stop != nil {
		stop()
	} else if o.flight != nil {
		o.flight.Cancel()
	}
}

func (f *frameSession) cancelOrders() {
	f.mu.Lock()
	open := slices.Collect(maps.Values(f.open))
	f.mu.Unlock()
	for _, o := range open {
		o.cancel()
	}
}
