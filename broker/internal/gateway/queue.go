package gateway

import (
	"context"
	"sync"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// A link has so many system messages, with so many bytes, waiting or being answered.
	maxSystemMessages = 256
	maxSystemBytes    = 16 << 20
	// maxStreamed bounds a system message that travels as a stream. The largest is a push of changes.
	maxStreamed = 2 * protocol.MaxJSONSize

	// Each ordered message may cost a disk flush, so one link gets only so many a second.
	orderedRate  = 50
	orderedBurst = 200
)

// systemQueue runs the system messages of one link off its reader. An idle link holds no goroutine for it.
type systemQueue struct {
	mu      sync.Mutex
	count   int
	bytes   int
	last    chan struct{} // closed when the latest ordered message is answered
	limiter *rate.Limiter
	// deviceChanges counts those that went past the limiter, which lets a machine add all its devices one by one.
	deviceChanges int
}

func (q *systemQueue) add(ctx context.Context, tasks *sync.WaitGroup, ordered, ofDevices bool, size int, run func()) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.count >= maxSystemMessages || q.bytes >= maxSystemBytes {
		return protocol.Errorf(protocol.Busy, "the limit of %d unanswered messages to the broker, or of %v in them, is reached",
			maxSystemMessages, protocol.Size(maxSystemBytes))
	}
	q.count++
	q.bytes += size
	before, done := q.last, make(chan struct{})
	if ordered {
		q.last = done
		if q.limiter == nil {
			q.limiter = rate.NewLimiter(orderedRate, orderedBurst)
		}
	}
	paced := !ofDevices || q.deviceChanges >= protocol.MaxDevices
	if !paced {
		q.deviceChanges++
	}
	tasks.Go(func() {
		defer close(done)
		if ordered {
			if before != nil {
				<-before
			}
			if paced {
				_ = q.limiter.Wait(ctx) // if the link has ended, run finds that out
			}
		}
		run()
		q.mu.Lock()
		defer q.mu.Unlock()
		q.count--
		q.bytes -= size
	})
	return nil
}
