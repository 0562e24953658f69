package link

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// A reader sends a receipt after this much, which is half the least window that its last one leaves the writer.
	sharedStep = leastWindow / 2
	aloneStep  = laneSize / 2
	// sharedFor is how long bodies make way after a small call. Many receipts and a small window cost them speed.
	sharedFor = time.Second
)

// company knows whether small calls come the same way as the bodies that a link receives.
type company struct {
	called atomic.Bool

	mu   sync.Mutex
	last time.Time
}

func (c *company) note(m *protocol.Message) {
	if m.Action != protocol.ActionAck && !c.called.Load() {
		c.called.Store(true)
	}
}

func (c *company) shared(now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.called.Swap(false) {
		c.last = now
	}
	return now.Sub(c.last) < sharedFor
}

// sendReceipt says how much has been read, as a uvarint. One more byte says that the body has the link to itself.
func (r *BodyReader) sendReceipt() {
	count := binary.AppendUvarint(nil, uint64(r.read))
	if r.due = r.read + sharedStep; !r.bodies.company.shared(time.Now()) {
		count, r.due = append(count, 1), r.read+aloneStep
	}
	r.bodies.receipt(r.number, count)
}

// receipt without a count says that the reader has finished. That for body 0 offers receipts.
func (b *inboundBodies) receipt(number uint64, count []byte) {
	_ = b.conn.Send(&protocol.Message{ID: number, Action: protocol.ActionAck, Signal: protocol.SignalRead, Payload: count})
}

func (all *windows) hear(m *protocol.Message) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.offered = true
	w := all.open[m.ID]
	if w == nil {
		return
	}
	if count, n := binary.Uvarint(m.Payload); n > 0 {
		w.read, w.alone = max(w.read, int64(min(count, uint64(w.sent)))), n < len(m.Payload)
		all.alone = w.alone
	} else {
		w.dropped = true
	}
	w.settle()
	select {
	case w.changed <- struct{}{}:
	default:
	}
}
