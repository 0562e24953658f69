package router

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	stopPoll = 20 * time.Millisecond
	// leastParting is what the last answers get to reach their callers, however long the calls have taken.
	leastParting = 500 * time.Millisecond
)

// Quiesce returns with new calls refused, once no call is left that is worth waiting for, or at ctx's deadline.
// Until then it serves: it refuses only when the open calls are young, and so likely to end at once, and serves again
// if one of them turns out slow.
func (r *Router) Quiesce(ctx context.Context) {
	end, _ := ctx.Deadline()
	for began, spare := time.Now(), protocol.MaxRefusal; ; r.pause(time.Time{}) {
		serving, cancel := context.WithDeadline(ctx, end.Add(-spare))
		// Under steady traffic some call is always open, so ever older ones pass for young.
		r.outlast(serving, func() time.Time { return time.Now().Add(-min(time.Since(began)/10, time.Second)) })
		cancel()
		paused := time.Now()
		r.pause(paused)
		refusing, cancel := context.WithTimeout(ctx, protocol.MaxRefusal)
		quiet := r.outlast(refusing, func() time.Time { return paused })
		cancel()
		if quiet || ctx.Err() != nil {
			return
		}
		if time.Until(end) < 2*protocol.MaxRefusal {
			spare = 0 // or the last refusal would follow right on this one
		}
	}
}

func (r *Router) pause(since time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.paused = since
}

// outlast waits for the calls that began before a moment, and reports whether they have ended.
func (r *Router) outlast(ctx context.Context, moment func() time.Time) bool {
	for r.awaitsCall(moment()) {
		select {
		case <-time.After(stopPoll):
		case <-ctx.Done():
			return false
		}
	}
	return true
}

func (r *Router) awaitsCall(before time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Since(r.epoch)
	for _, p := range r.known {
		for c := range p.made() {
			if c.began <= before.Sub(r.epoch) && !c.openEnded(now) {
				return true
			}
		}
	}
	return false
}

// openEnded reports whether a call may last for ever, so that a broker which stops does not wait for it.
func (c *call) openEnded(now time.Duration) bool {
	if c.endless {
		return now-c.began > protocol.YoungStream
	}
	return c.mayIdle && !c.callerSlow.Load() && now-time.Duration(c.lastSign.Load()) > protocol.StalledStream
}

// Drain follows Quiesce. It refuses new links, cuts the streams that are open-ended, or every call if ctx has ended,
// and returns when every link is closed or the refusal has lasted as long as it may. It waits past ctx's end, since a
// link that is just closed leaves its machine in doubt about the calls that were on their way.
func (r *Router) Drain(ctx context.Context) {
	r.mu.Lock()
	r.stopping, r.refusal = true, errStopping()
	patience := max(protocol.MaxRefusal-time.Since(r.paused), leastParting)
	now := time.Since(r.epoch)
	for _, p := range r.known {
		for _, s := range p.sessions {
			r.retire(s)
		}
		for c := range p.made() {
			if c.openEnded(now) || ctx.Err() != nil {
				r.end(c, protocol.Errorf(protocol.OutcomeUnknown, "the broker is stopping"))
			}
		}
	}
	r.noteDeserted()
	r.mu.Unlock()
	select {
	case <-r.deserted:
	case <-time.After(patience):
	}
}

func (r *Router) noteDeserted() {
	select {
	case <-r.deserted:
	default:
		if r.stopping && r.linked == 0 {
			close(r.deserted)
		}
	}
}

func errStopping() error {
	return protocol.Errorf(protocol.BrokerUnreachable, "the broker is stopping")
}
