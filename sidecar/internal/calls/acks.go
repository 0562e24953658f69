package calls

import (
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// acksPerTimeout leaves room for an ack to be late.
const acksPerTimeout = 4

// acks keeps a call from timing out while its handler has time left, or shows that it is at work.
type acks struct {
	in       *session.Incoming
	interval time.Duration

	mu    sync.Mutex
	last  time.Time
	timer *time.Timer
}

// start acks for as long as the handler's timeout says.
func (a *acks) start(in *session.Incoming, timeout time.Duration) {
	a.in, a.interval = in, in.Session.RequestTimeout()/acksPerTimeout
	if timeout <= 0 {
		return
	}
	end := time.Now().Add(timeout)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.timer = time.AfterFunc(a.interval, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.timer != nil && time.Now().Before(end) {
			in.Ack()
			a.timer.Reset(a.interval)
		}
	})
}

func (a *acks) progress() {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	if a.last.IsZero() {
		a.last = now
	} else if now.Sub(a.last) >= a.interval {
		a.last = now
		a.in.Ack()
	}
}

func (a *acks) stop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.timer != nil {
		a.timer.Stop()
		a.timer = nil
	}
}

// ackingStream acks while a body moves between this sidecar and the handler, which the broker cannot see.
type ackingStream struct {
	http1.Stream
	acks  *acks
	first func() // called before the first read
}

func (s *ackingStream) Next() ([]byte, error) {
	if s.first != nil {
		s.first()
		s.first = nil
	}
	s.acks.progress()
	return s.Stream.Next()
}
