package apps

import (
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol/host"
	"github.com/qmesh/qmesh/protocol/http1"
)

const (
	maxIdle = 256
	// idleLife is short, since an idle connection keeps a server with one thread from its other clients.
	idleLife = 1500 * time.Millisecond
)

// pool holds an endpoint's idle connections, the oldest first.
type pool struct {
	mu      sync.Mutex
	idle    []*conn
	sweeper *time.Timer // set while there are any
	closed  bool
	app     patience
}

// take returns a connection that the app has not closed and is not about to, or nil. A request is never sent twice, so this is the last
// moment at which a dead one costs nothing.
func (p *pool) take() *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 {
		last := len(p.idle) - 1
		c := p.idle[last]
		p.idle[last], p.idle = nil, p.idle[:last]
		if p.inspect(c) && p.app.covers(time.Since(c.idleSince)) {
			return c
		}
		_ = c.raw.Close()
	}
	return nil
}

// inspect reports whether an idle connection is open, and learns from that. It runs under the lock, and never blocks.
func (p *pool) inspect(c *conn) (open bool) {
	idle := time.Since(c.idleSince)
	if host.Stirred(c.raw) {
		p.app.sawClosed(idle)
		return false
	}
	p.app.sawOpen(idle)
	return true
}

// noteAnswer honours what the app says of its connections.
func (p *pool) noteAnswer(header http1.Header) {
	if keepAlive := header.Get("Keep-Alive"); keepAlive != "" {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.app.hear(keepAlive)
	}
}

// noteLoss learns from a connection that broke under a request, after it had been idle so long.
func (p *pool) noteLoss(idle time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.app.sawClosed(idle)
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
			p.inspect(c)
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
