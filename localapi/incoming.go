package localapi

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/qmesh/qmesh/localapi/internal/frames"
)

// incoming is one call to a service.
type incoming struct {
	service *service
	session *session
	frame   frames.Frame

	mu     sync.Mutex
	ended  error
	ctx    context.Context // made when the handler first waits for the call's end
	cancel context.CancelFunc
}

// end cancels the handler's context.
func (in *incoming) end() {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.ended == nil {
		in.ended = cmp.Or(in.service.ctx.Err(), context.Canceled)
	}
	if in.cancel != nil {
		in.cancel()
	}
}

type incomingKey struct{}

// handlerContext is the service's, and ends with the call too. Most handlers never wait for it, and then it costs nothing.
type handlerContext incoming

func (c *handlerContext) waitable() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx == nil {
		c.ctx, c.cancel = context.WithCancel(c.service.ctx)
		if c.ended != nil {
			c.cancel()
		}
	}
	return c.ctx
}

func (c *handlerContext) Deadline() (time.Time, bool) { return c.service.ctx.Deadline() }

func (c *handlerContext) Done() <-chan struct{} { return c.waitable().Done() }

func (c *handlerContext) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended == nil && c.ctx != nil {
		return c.ctx.Err()
	}
	if c.ended == nil {
		c.ended = c.service.ctx.Err()
	}
	return c.ended
}

// Value lets package context find its own kind behind this one, so that a derived context needs no goroutine.
func (c *handlerContext) Value(key any) any {
	if key == (incomingKey{}) {
		return (*incoming)(c)
	}
	return c.waitable().Value(key)
}
