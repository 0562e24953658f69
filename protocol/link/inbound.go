package link

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// strayPatience is how long a stream may wait for its label, and then for the frame that announces it.
	strayPatience = time.Minute
	// maxRefusedStreams in a row close a link.
	maxRefusedStreams = 256
)

// inboundBodies pairs each frame that announces a body with the streams that carry it. They may arrive in any order.
// Numbers rise along the frames, so a stream with an old number and no reader belongs to a body that was given up.
type inboundBodies struct {
	conn    *Conn
	refused atomic.Bool
	company company

	mu        sync.Mutex
	announced uint64
	open      map[uint64]*BodyReader
	closed    bool
}

// RefuseBodies makes the link drop every stream beside the first and queue little, so that an unapproved peer gets no
// buffers.
func (c *Conn) RefuseBodies(refuse bool) {
	c.inbound.refused.Store(refuse)
	c.mindStreams()
}

func (c *Conn) acceptBodies(ctx context.Context, tasks *sync.WaitGroup) {
	refused := 0
	for {
		stream, err := c.carrier.accept(ctx)
		if reason, ok := err.(*CloseError); ok { //nolint:errorlint // the carrier's own verdict is never wrapped
			c.fail(reason)
		}
		if err != nil {
			return
		}
		if c.inbound.refused.Load() {
			stream.abort()
			refused++
			if refused > maxRefusedStreams {
				c.Close(ReasonBusy, "too many streams before approval")
			}
			continue
		}
		refused = 0
		tasks.Go(func() {
			impatience := time.AfterFunc(strayPatience, stream.abort)
			label, err := readLabel(stream)
			if !impatience.Stop() || err != nil || !c.inbound.arrive(label, stream) {
				stream.abort()
			}
		})
	}
}

func (b *inboundBodies) announce(number uint64) (*BodyReader, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if number != b.announced+1 || b.closed {
		return nil, &CloseError{Reason: ReasonMalformed, Text: "malformed frame: a body is numbered out of order"}
	}
	if b.announced = number; number == 1 {
		b.receipt(0, nil)
	}
	if r := b.open[number]; r != nil {
		r.stray.Stop()
		return r, nil
	}
	return b.add(number), nil
}

func (b *inboundBodies) arrive(l label, stream receiveStream) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.open[l.number]
	if r == nil && l.number > b.announced && !b.closed {
		r = b.add(l.number)
		r.stray = time.AfterFunc(strayPatience, r.Close)
	}
	return r != nil && r.keep(l, stream)
}

func (b *inboundBodies) add(number uint64) *BodyReader {
	if b.open == nil {
		b.open = make(map[uint64]*BodyReader)
	}
	r := &BodyReader{bodies: b, number: number}
	r.changed.L = &b.mu
	b.open[number] = r
	return r
}

func (b *inboundBodies) anyOpen() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.open) > 0
}

// closeAll leaves a body the streams that have arrived, which may hold all of it.
func (b *inboundBodies) closeAll() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	for _, r := range b.open {
		if r.changed.Broadcast(); r.number > b.announced {
			r.release()
		}
	}
}
