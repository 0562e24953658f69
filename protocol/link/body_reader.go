package link

import (
	"context"
	"encoding/binary"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// strayPatience is how long a stream may wait for its number, and then for the frame that announces it.
	strayPatience = time.Minute
	// maxRefusedStreams in a row close a link. Over TCP each costs a goroutine until the peer ends it.
	maxRefusedStreams = 256
)

// inboundBodies pairs each frame that announces a body with the stream that carries it. Either may arrive first.
// Numbers rise along the frames, so a stream with an old number and no reader belongs to a body that was given up.
type inboundBodies struct {
	refused atomic.Bool
	traffic *Traffic

	mu        sync.Mutex
	announced uint64
	waiting   map[uint64]*BodyReader // those that lack their frame or their stream
	closed    bool
}

// BodyReader receives one body.
type BodyReader struct {
	bodies *inboundBodies
	number uint64
	ready  chan struct{} // closed once stream is set, or never will be

	// Guarded by bodies.mu.
	stream receiveStream
	stray  *time.Timer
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
			var number [8]byte
			impatience := time.AfterFunc(strayPatience, stream.abort)
			_, err := io.ReadFull(stream, number[:])
			if !impatience.Stop() || err != nil || !c.inbound.arrive(binary.BigEndian.Uint64(number[:]), stream) {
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
	b.announced = number
	if r := b.waiting[number]; r != nil {
		r.stray.Stop()
		delete(b.waiting, number)
		return r, nil
	}
	return b.add(number), nil
}

func (b *inboundBodies) arrive(number uint64, stream receiveStream) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.waiting[number]
	switch {
	case r != nil && r.stream == nil:
		delete(b.waiting, number)
	case r == nil && number > b.announced && !b.closed:
		r = b.add(number)
		r.stray = time.AfterFunc(strayPatience, r.Close)
	default:
		return false
	}
	r.stream = stream
	close(r.ready)
	return true
}

func (b *inboundBodies) add(number uint64) *BodyReader {
	if b.waiting == nil {
		b.waiting = make(map[uint64]*BodyReader)
	}
	r := &BodyReader{bodies: b, number: number, ready: make(chan struct{})}
	b.waiting[number] = r
	return r
}

func (b *inboundBodies) closeAll() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	for _, r := range b.waiting {
		r.release()
	}
}

// Read blocks until the stream has arrived and has data.
func (r *BodyReader) Read(p []byte) (int, error) {
	<-r.ready
	if r.stream == nil {
		return 0, errAborted
	}
	n, err := r.stream.Read(p)
	r.bodies.traffic.Received.Add(int64(n))
	return n, err
}

// Close releases the body, read or not. Any goroutine may call it, also on nil, and it does not block.
func (r *BodyReader) Close() {
	if r == nil {
		return
	}
	r.bodies.mu.Lock()
	defer r.bodies.mu.Unlock()
	r.release()
}

func (r *BodyReader) release() {
	if r.bodies.waiting[r.number] == r {
		delete(r.bodies.waiting, r.number)
		if r.stream == nil {
			close(r.ready)
		} else {
			r.stray.Stop()
		}
	}
	if r.stream != nil {
		r.stream.abort()
	}
}
