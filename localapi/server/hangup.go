package server

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

const (
	firstLook = 25 * time.Millisecond
	lastLook  = 400 * time.Millisecond
)

var errHungUp = errors.New("the app hung up")

// lookout finds that an app has hung up. Nothing reads a connection while its request is served, so it looks from time
// to time. Quick exchanges share its timer, and cost no goroutine and no system call of their own.
type lookout struct {
	ctx    context.Context // ends when the app hangs up, or the server stops
	cancel context.CancelCauseFunc
	socket net.Conn

	mu      sync.Mutex
	timer   *time.Timer
	armed   bool
	looking bool
	pause   time.Duration
}

func (l *lookout) start() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.looking = true
	if l.timer == nil {
		l.timer = time.AfterFunc(firstLook, l.look)
	} else if !l.armed || l.pause > firstLook {
		l.timer.Reset(firstLook)
	}
	l.armed, l.pause = true, firstLook
}

func (l *lookout) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.looking = false
}

func (l *lookout) look() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.armed = false
	switch {
	case !l.looking || l.ctx.Err() != nil:
	case host.HungUp(l.socket):
		l.cancel(errHungUp)
	default:
		l.armed, l.pause = true, min(2*l.pause, lastLook)
		l.timer.Reset(l.pause)
	}
}

// watch returns a context that ends when the app hangs up, or its login ends. A route calls it once at most.
func (x *exchange) watch() context.Context {
	x.lookout.start()
	if x.app.Login == nil {
		return x.lookout.ctx
	}
	ctx, cancel := context.WithCancelCause(x.lookout.ctx)
	unwatch := context.AfterFunc(x.app.Login.Context, func() { cancel(protocol.Errorf(protocol.Unauthenticated, "the login has ended")) })
	x.release = func() { unwatch(); cancel(nil) }
	return ctx
}

func (x *exchange) stopWatching() {
	x.lookout.stop()
	if x.release != nil {
		x.release()
	}
}
