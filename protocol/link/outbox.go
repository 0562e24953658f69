package link

import (
	"bytes"
	"context"
	"io"
	"sync"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/crew"
)

const (
	// stalledBacklog closes a link. Callers stop sending requests and payloads far below it, so only a peer that asks
	// for replies and never reads them gets here.
	stalledBacklog = 4 * protocol.MaxQueuedBytes
	// unapprovedBacklog does the same for a peer that is sent nothing but small replies.
	unapprovedBacklog = 256 << 10
	// keptBuffer is the largest buffer that is used again, so that a burst leaves no lasting cost.
	keptBuffer = 128 << 10
	// busyBatches since the last heartbeat make the writer stay for the next. Until then it ends when it has caught up.
	busyBatches = 8
)

// outbox gathers frames while the writer is busy. There is no flush timer: the writer takes whatever has gathered.
type outbox struct {
	wake chan struct{}

	mu       sync.Mutex
	gathered bytes.Buffer
	writing  int // bytes that the writer holds
	lastBody uint64
	start    func() // runs a writer; nil while the link has no first stream
	started  bool
	batches  int // since the last heartbeat
}

// Send queues a frame and never blocks. It fails only if the link has ended, and then nothing was sent.
func (c *Conn) Send(m *protocol.Message) error {
	_, err := c.enqueue(m, false)
	return err
}

// Signal sends an ack with a signal, or a plain one for signal 0. On a link that has ended it does nothing.
func (c *Conn) Signal(id uint64, signal protocol.Signal) {
	_ = c.Send(&protocol.Message{ID: id, Action: protocol.ActionAck, Signal: signal})
}

// Backlog returns the bytes that are queued and not yet taken by the transport.
func (c *Conn) Backlog() int {
	c.outbox.mu.Lock()
	defer c.outbox.mu.Unlock()
	return c.outbox.gathered.Len() + c.outbox.writing
}

func (c *Conn) enqueue(m *protocol.Message, withBody bool) (uint64, error) {
	o := &c.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	limit := stalledBacklog + int(min(c.frameLimit.Load(), 1<<30))
	if c.inbound.refused.Load() {
		limit = unapprovedBacklog
	}
	if o.gathered.Len() > limit {
		c.Close(ReasonStalled, "too much is queued for a peer that does not read")
	}
	if c.ctx.Err() != nil {
		return 0, context.Cause(c.ctx)
	}
	m.Body = 0
	if withBody {
		o.lastBody++
		m.Body = o.lastBody
	}
	return m.Body, o.add(m, c.alpn)
}

func (o *outbox) add(m *protocol.Message, alpn string) error {
	before := o.gathered.Len()
	if err := protocol.Encode(&o.gathered, m, alpn); err != nil {
		o.gathered.Truncate(before)
		return err
	}
	if before == 0 {
		o.rouse()
	}
	return nil
}

// rouse runs under the lock.
func (o *outbox) rouse() {
	switch {
	case o.started:
		select {
		case o.wake <- struct{}{}:
		default:
		}
	case o.start != nil:
		o.started = true
		o.start()
	}
}

func (o *outbox) setWriter(start func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.start = start; o.gathered.Len() > 0 {
		o.rouse()
	}
}

// noteHeartbeat lets the writer end after the next batch, unless more follow.
func (o *outbox) noteHeartbeat() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.batches = 0
}

// rests reports, after a batch, whether the writer has ended. An idle link then holds no buffer either.
func (o *outbox) rests() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.writing, o.batches = 0, min(o.batches+1, busyBatches)
	if o.batches < busyBatches && o.gathered.Len() == 0 {
		o.started, o.gathered = false, bytes.Buffer{}
	}
	return !o.started
}

// replace drops what has gathered in favour of one last frame.
func (o *outbox) replace(m *protocol.Message, alpn string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.gathered.Reset()
	_ = o.add(m, alpn)
}

func (c *Conn) write(ctx context.Context, stream io.Writer) {
	o := &c.outbox
	var batch bytes.Buffer
	for {
		crew.Gather(c.Backlog)
		o.mu.Lock()
		batch, o.gathered = o.gathered, batch
		o.writing = batch.Len()
		o.mu.Unlock()

		c.traffic.Sent.Add(int64(batch.Len()))
		if _, err := stream.Write(batch.Bytes()); err != nil {
			return // the reader meets the same fault, after any reason that the peer sent
		}
		batch.Reset()
		if batch.Cap() > keptBuffer {
			batch = bytes.Buffer{}
		}
		if o.rests() {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-o.wake:
		}
	}
}
