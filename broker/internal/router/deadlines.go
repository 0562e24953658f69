package router

import (
	"container/heap"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// deadlines are the calls that can time out, as a heap by their due time. They share one timer, which a call sets only if it is
// the first: a new call is never due before an older one.
type deadlines struct {
	calls []*call
	timer *time.Timer // nil while it is not set
}

func (d *deadlines) Len() int           { return len(d.calls) }
func (d *deadlines) Less(i, j int) bool { return d.calls[i].due < d.calls[j].due }

func (d *deadlines) Swap(i, j int) {
	d.calls[i], d.calls[j] = d.calls[j], d.calls[i]
	d.calls[i].slot, d.calls[j].slot = i+1, j+1
}

// Push is for package heap, as Pop is.
func (d *deadlines) Push(added any) {
	c := added.(*call)
	d.calls = append(d.calls, c)
	c.slot = len(d.calls)
}

func (d *deadlines) Pop() any {
	last := len(d.calls) - 1
	c := d.calls[last]
	c.slot, d.calls[last], d.calls = 0, nil, d.calls[:last]
	return c
}

func (d *deadlines) drop(c *call) {
	if c.slot > 0 {
		heap.Remove(d, c.slot-1)
	}
}

// touch notes a sign of life. It needs no lock, since the call's due time is put off only once that has come.
func (r *Router) touch(c *call) { c.lastSign.Store(int64(time.Since(r.epoch))) }

func (r *Router) watchSilence(c *call) {
	c.due = c.began + r.config.RequestTimeout
	heap.Push(&r.deadlines, c)
	if r.deadlines.timer == nil {
		r.deadlines.timer = time.AfterFunc(r.config.RequestTimeout, r.endSilentCalls)
	}
}

func (r *Router) endSilentCalls() {
	r.mu.Lock()
	defer r.mu.Unlock()
	d, now := &r.deadlines, time.Since(r.epoch)
	for len(d.calls) > 0 && d.calls[0].due <= now {
		c := d.calls[0]
		if c.callerSlow.Load() {
			r.touch(c)
		}
		if c.due = time.Duration(c.lastSign.Load()) + r.config.RequestTimeout; c.due > now {
			heap.Fix(d, 0)
		} else {
			r.end(c, protocol.Errorf(protocol.Timeout, "%s was silent for %v", c.callee.presence.machine.Name, protocol.Duration(r.config.RequestTimeout)))
		}
	}
	if len(d.calls) == 0 {
		*d = deadlines{}
	} else {
		d.timer.Reset(d.calls[0].due - now)
	}
}
