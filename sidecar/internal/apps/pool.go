package apps

import (
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol/host"
)

const (
	maxIdle = 256
	// idleLife is below the keep-alive time of most servers, so that they seldom close a connection as it is taken.
	idleLife = 1500 * time.Millisecond
)

// pool holds an endpoint's idle connections, the oldest first.
type pool struct {
	mu      sync.Mutex
	idle    []*conn
	sweeper *time.Timer // set while there are any
	closed  bool
}

// take returns a connection that the app has not closed, or nil. A request is never sent twice, so this is the last
// moment at which a dead one costs nothing.
func (p *pool) take() *conn {
	for {
		p.mu.Lock()
		if len(p.idle) == 0 {
			p.mu.Unlock()
			return nil
		}
		last := len(p.idle) - 1
		c := p.idle[last]
		p.idle[last], p.idle = nil, p.idle[:last]
		p.mu.Unlock()
		if !host.Stirred(c.raw) {
			return c
		}
		_ = c.raw.Close()
	}
}

func (p *pool) put(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.idle) >= maxIdle || !c.http.Reusable() || c.http.Buffered() {
		_ = c.raw.Close()
		return
	}
	c.idleSince = time.Now()
	p.idle = append(p.idle, c)
	if p.sweeper == nil {
		p.sweeper = time.AfterFunc(idleLife, p.sweep)
	}
}

func (p *pool) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = slices.DeleteFunc(p.idle, func(c *conn) bool {
		stale := p.closed || time.Since(c.idleSince) >= idleLife
		if stale {
			_ = c.raw.Close()
		}
		return stale
	})
	if p.sweeper != nil {
		p.sweeper.Stop()
	}
	p.sweeper = nil
	if len(p.idle) > 0 {
		p.sweeper = time.AfterFunc(idleLife-time.Since(p.idle[0].idleSince), p.sweep)
	}
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.sweep()
}
