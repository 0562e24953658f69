package link

import (
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// stretch is how much of its bodies a side writes between two looks at the transport. Nothing looks at an idle link.
	stretch = 256 << 10
	// retellAfter is how long a listener leaves it before it tells the dialler the same verdict again.
	retellAfter = time.Second
)

// verdict is what a stretch of bodies has met on its way. The listener sends its own as the type of a pong.
type verdict string

const (
	undecided verdict = ""
	sound     verdict = "sound"
	lossy     verdict = "lossy"
	outrun    verdict = "outrun" // lossy, but TCP was much faster than QUIC could have been
)

// Reading says what packet loss does to a link's large bodies. Each side judges what it sends, while it sends, and the
// listener tells the dialler. So a dialler's Reading covers both directions, unless the listener is an older release.
// A time is zero if that has not happened on this link.
type Reading struct {
	// Congestion names the congestion control with which this side sends over TCP, such as "bbr" or "cubic". A link asks
	// for BBR if its round trip is 2 ms or more. It is empty over QUIC, and on a connection that is no TCP socket.
	Congestion string
	// Judged is when bodies were last judged. That takes 256 KiB to 1.5 MB in one direction.
	Judged time.Time
	// Lossy is when they last met loss that holds QUIC back, or over TCP would: from about 0.1% of the packets, on a
	// round trip of 5 ms or more.
	Lossy time.Time
	// Paid is when TCP last carried them through such loss at least twice as fast as QUIC could have.
	Paid time.Time
}

// gauge keeps a link's Reading.
type gauge struct {
	heldBack chan struct{}

	mu       sync.Mutex
	reading  Reading
	unjudged int
	told     verdict
	toldAt   time.Time
}

// Reading costs at most one system call.
func (c *Conn) Reading() Reading {
	c.gauge.mu.Lock()
	reading := c.gauge.reading
	c.gauge.mu.Unlock()
	reading.Congestion = c.carrier.congestion()
	return reading
}

// HeldBack returns a channel that is closed when the Reading's Lossy is first set, on either transport. The end of the
// link does not close it.
func (c *Conn) HeldBack() <-chan struct{} {
	g := &c.gauge
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.heldBack == nil {
		g.heldBack = make(chan struct{})
		if !g.reading.Lossy.IsZero() {
			close(g.heldBack)
		}
	}
	return g.heldBack
}

// wrote is told of the bytes of bodies that the transport has taken.
func (c *Conn) wrote(n int) {
	g := &c.gauge
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.unjudged += n; g.unjudged < stretch {
		return
	}
	g.unjudged = 0
	now := time.Now()
	v := c.carrier.judge(now)
	g.note(v, now)
	if c.crowd != nil && v != undecided && (v != g.told || now.Sub(g.toldAt) >= retellAfter) {
		g.told, g.toldAt = v, now
		_ = c.Send(&protocol.Message{ID: c.crowd.spread(), Action: protocol.ActionAck, Signal: protocol.SignalPong, Type: string(v)})
	}
}

func (g *gauge) hear(v verdict) {
	if v != undecided {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.note(v, time.Now())
	}
}

func (g *gauge) note(v verdict, now time.Time) {
	switch v {
	case outrun:
		g.reading.Paid = now
		fallthrough
	case lossy:
		if g.heldBack != nil && g.reading.Lossy.IsZero() {
			close(g.heldBack)
		}
		g.reading.Lossy = now
		fallthrough
	case sound:
		g.reading.Judged = now
	case undecided:
	}
}
