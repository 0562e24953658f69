package link

import (
	"context"
	"sync"
	"time"
)

// A transport starts every stream with the same window, which is too small for a long path and, over QUIC, lets too much
// queue ahead of small calls on a short one. So the reader of a body sends receipts, and its writer keeps to a window that
// fits the path. To get past the transport's, it spreads the body over several streams, or lanes, out of a budget for the link.
const (
	// A window lets a body flow at pathRate over the least round trip, and at queueRate over the present one. A higher
	// queueRate would feed on the queue that the window itself makes.
	pathRate    = 128 << 20
	queueRate   = 32 << 20
	leastWindow = 64 << 10
	mostWindow  = maxStreamWindow

	// laneSize fills a stream's first window, with the label before it and the turn after it.
	laneSize = initialStreamWindow - labelSize - 1
	// laneBudget bounds the full lanes that wait to be read, in one direction of a link.
	laneBudget = 32
)

func windowFor(least, present time.Duration) int64 {
	return min(max(int64(least.Seconds()*pathRate), int64(present.Seconds()*queueRate), leastWindow), mostWindow)
}

// windows are those of the bodies that a link sends.
type windows struct {
	mu      sync.Mutex
	offered bool // the peer sends receipts
	alone   bool // as its last one said, which a new body goes by until it has its own
	lent    int64
	open    map[uint64]*window
}

// window is guarded by the lock of its windows.
type window struct {
	all     *windows
	number  uint64
	changed chan struct{}

	sent, read int64
	turns      int64 // lanes that were filled and left
	lanes      int64 // those of them that are not known to be read
	written    bool  // the writer has finished
	alone      bool  // no small calls come its way
	dropped    bool  // the reader has finished
}

// add runs under the lock.
func (all *windows) add(number uint64) *window {
	if all.open == nil {
		all.open = make(map[uint64]*window)
	}
	w := &window{all: all, number: number, alone: all.alone, changed: make(chan struct{}, 1)}
	all.open[number] = w
	return w
}

// settle gives back the lanes that the reader has left.
func (w *window) settle() {
	lanes := max(w.turns-(w.read-1)/laneSize, 0)
	if w.dropped {
		lanes = 0
	}
	w.all.lent += lanes - w.lanes
	if w.lanes = lanes; w.written && lanes == 0 {
		delete(w.all.open, w.number)
	}
}

// take blocks until some of the wanted bytes fit a window of this size, and returns how many.
func (w *window) take(ctx context.Context, wanted int, size int64) (n int, err error) {
	err = w.await(ctx, func() bool {
		limit := size
		if w.alone && size <= laneSize {
			limit = mostWindow
		}
		n = int(max(min(int64(wanted), w.read+limit-w.sent), 0))
		w.sent += int64(n)
		return n > 0
	})
	return n, err
}

// borrow reports whether the body may leave a full lane for a new one. It may while it has fewer than are free, so stalled
// readers leave some for the others. It waits only for its own reader, which on the same stream it would have to as well.
func (w *window) borrow(ctx context.Context) (lent bool, err error) {
	err = w.await(ctx, func() bool {
		if lent = !w.written && w.lanes < laneBudget-w.all.lent; lent {
			w.turns++
			w.settle()
		}
		return lent || w.lanes == 0
	})
	return lent, err
}

// await tries under the lock, after each receipt.
func (w *window) await(ctx context.Context, try func() bool) error {
	for {
		w.all.mu.Lock()
		dropped := w.dropped
		done := !dropped && try()
		w.all.mu.Unlock()
		switch {
		case done:
			return nil
		case dropped:
			return errDropped
		}
		select {
		case <-w.changed:
		case <-ctx.Done():
			return errAborted
		}
	}
}

// finish may be called again, and on nil.
func (w *window) finish() {
	if w != nil {
		w.all.mu.Lock()
		defer w.all.mu.Unlock()
		w.written = true
		w.settle()
	}
}
