package link

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// heartbeatPadding makes a heartbeat over QUIC large enough to draw a stateless reset from a restarted broker.
	heartbeatPadding = 48
	// suspectLosses is how many packets lost between two heartbeats cast doubt on the path. A stalled body loses more, and
	// an idle link on a lossy path fewer.
	suspectLosses = 4

	// A link is checked twice in each interval, and is dead after this many checks in silence: two to two and a half
	// intervals. With the defaults that comes before a call's timeout, so the caller learns the real cause.
	silentChecks = 4
	// minSilence keeps a short interval from turning a busy processor into a dead link.
	minSilence = 2 * time.Second
)

// pulse notices a peer that has gone silent.
type pulse struct {
	heard atomic.Bool
	lost  atomic.Uint64 // packets, as of this side's last heartbeat

	mu       sync.Mutex
	timer    *time.Timer
	interval time.Duration
	silent   int // checks in a row
	stopped  bool
}

// heardReader counts any byte as a sign of life, since a heartbeat may wait behind a large frame.
type heardReader struct {
	io.Reader
	pulse *pulse
}

func (r heardReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if n > 0 {
		r.pulse.heard.Store(true)
	}
	return n, err
}

// SendHeartbeats pings the peer every interval, and closes the link when nothing comes back.
func (c *Conn) SendHeartbeats(interval time.Duration) { c.monitor(interval, true) }

// ExpectHeartbeats closes the link when a peer that should ping every interval goes silent.
func (c *Conn) ExpectHeartbeats(interval time.Duration) { c.monitor(interval, false) }

// Answers pings the peer and reports whether anything comes from it within the patience.
func (c *Conn) Answers(patience time.Duration) bool {
	// What was sent before the question must not count as its answer, so the first sign of life is not enough.
	const step = 20 * time.Millisecond
	signs := 0
	for waited := time.Duration(0); waited < patience && c.ctx.Err() == nil; waited += step {
		if waited == 0 || c.pulse.heard.Load() {
			signs++
			if signs > 2 {
				return true
			}
			c.pulse.heard.Store(false)
			c.ping()
		}
		time.Sleep(step)
	}
	return false
}

// Stagger returns, for a link that has ended, the span over which links like it find out that their peer is gone. That is
// the interval of its heartbeats if it was idle and one went unanswered, since each link has its own moment for them.
// It is 0 otherwise.
func (c *Conn) Stagger() time.Duration {
	p := &c.pulse
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.silent == 0 || p.heard.Load() {
		return 0
	}
	return p.interval
}

func (c *Conn) ping() {
	padding := 0
	if c.transport == QUIC {
		padding = heartbeatPadding
	}
	c.beat(0, protocol.SignalPing, padding)
}

// beat sends a ping or a pong. After losses it fills a packet, so that a path which passes only small packets silences
// the link, and does not leave it looking sound while every large call fails.
func (c *Conn) beat(id uint64, signal protocol.Signal, padding int) {
	if lost := c.carrier.lostPackets(); lost >= c.pulse.lost.Swap(lost)+suspectLosses {
		padding = packetSize
	}
	c.outbox.noteHeartbeat()
	_ = c.Send(&protocol.Message{ID: id, Action: protocol.ActionAck, Signal: signal, Payload: make([]byte, padding)})
}

func (c *Conn) monitor(interval time.Duration, ping bool) {
	p, step := &c.pulse, interval/2
	patience := max(silentChecks, int(minSilence/step))
	checks := 0
	check := func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.silent++
		if p.heard.Swap(false) {
			p.silent = 0
		}
		if p.silent >= patience {
			c.Close(ReasonSilent, "no heartbeat for "+(time.Duration(p.silent)*step).String())
		}
		checks++
		if ping && checks%2 == 0 {
			c.ping()
		}
		if !p.stopped {
			p.timer.Reset(step)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.stopped && p.timer == nil {
		p.interval, p.timer = interval, time.AfterFunc(step, check)
	}
}

func (p *pulse) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stopped = true
	if p.timer != nil {
		p.timer.Stop()
	}
}
