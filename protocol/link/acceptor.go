package link

import (
	"context"
	"sync"
	"sync/atomic"
)

// acceptor runs acceptBodies while a link has a use for it. Most of a broker's links never carry a body, and QUIC keeps
// a stream that comes before its frame, within the limits on streams and windows.
type acceptor struct {
	needed atomic.Bool
	inUse  bool // a body has come or been open since the last heartbeat; for the link's reader

	mu    sync.Mutex
	tasks *sync.WaitGroup    // nil unless the link runs
	stop  context.CancelFunc // nil while it rests
}

func (c *Conn) startAccepting(tasks *sync.WaitGroup) {
	c.acceptor.needed.Store(c.crowd == nil || c.transport != QUIC)
	c.acceptor.mu.Lock()
	c.acceptor.tasks = tasks
	c.acceptor.mu.Unlock()
	c.mindStreams()
}

// stopAccepting is for a link that has ended, whose context has stopped the goroutine.
func (c *Conn) stopAccepting() {
	c.acceptor.mu.Lock()
	defer c.acceptor.mu.Unlock()
	c.acceptor.tasks = nil
}

func (c *Conn) expectBodies() {
	c.acceptor.inUse = true
	if !c.acceptor.needed.Swap(true) {
		c.mindStreams()
	}
}

// restAccepting is told of each heartbeat, and stops the goroutine after a whole interval without a body.
func (c *Conn) restAccepting() {
	was := c.acceptor.inUse
	if !was && c.crowd != nil && c.transport == QUIC && c.acceptor.needed.Swap(false) {
		c.mindStreams()
	}
	c.acceptor.inUse = was && c.inbound.anyOpen()
}

// mindStreams starts or stops the goroutine. Streams that are refused must be taken too, or they would keep their buffers.
func (c *Conn) mindStreams() {
	a := &c.acceptor
	a.mu.Lock()
	defer a.mu.Unlock()
	switch tasks, wanted := a.tasks, a.needed.Load() || c.inbound.refused.Load(); {
	case tasks == nil:
	case wanted && a.stop == nil:
		ctx, stop := context.WithCancel(c.ctx)
		a.stop = stop
		tasks.Go(func() { c.acceptBodies(ctx, tasks) })
	case !wanted && a.stop != nil:
		a.stop()
		a.stop = nil
	}
}
