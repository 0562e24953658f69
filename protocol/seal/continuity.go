package seal

import (
	"sync"
	"time"
	"weak"
)

const (
	// maxClockJump is how far the wall clock may move against the monotonic one, which stands still in a suspension.
	maxClockJump = time.Second
	// A hypervisor may move both clocks on together. Then the pause shows as a pulse that is late.
	pulsePace = 2 * time.Second
	// A short pause is more often an overloaded host, and so costs only handshakes. A long one also ends the open calls.
	shortPause = 2 * pulsePace
	longPause  = 20 * time.Second
)

// continuity notices that the process may have been resumed from a snapshot. Another copy may then have gone on from
// the same keys and counters, so that using them would repeat its nonces. The zero value is ready.
type continuity struct {
	mu       sync.Mutex
	last     time.Time
	lastWall time.Time
	era      era
}

// era counts the pauses so far, and the breaks among them.
type era struct{ pauses, breaks uint64 }

// origin is when a handshake began.
type origin struct {
	continuity *continuity
	era        era
}

func (c *continuity) mark() origin { return origin{c, c.now()} }

// mayBegin reports whether a new call may use the handshake's keys.
func (o origin) mayBegin() bool { return o.continuity.now() == o.era }

// mayGoOn reports whether an open call may.
func (o origin) mayGoOn() bool { return o.continuity.now().breaks == o.era.breaks }

// now looks at the clocks itself, since a resumed process may seal before any timer fires.
func (c *continuity) now() era {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	wall := now.Round(0)
	switch passed := now.Sub(c.last); {
	case c.last.IsZero():
		pulse(weak.Make(c))
	case passed > longPause || (wall.Sub(c.lastWall)-passed).Abs() > maxClockJump:
		c.era.breaks++
		c.era.pauses++
	case passed > shortPause:
		c.era.pauses++
	}
	c.last, c.lastWall = now, wall
	return c.era
}

// pulse goes on for as long as anything refers to the continuity.
func pulse(of weak.Pointer[continuity]) {
	time.AfterFunc(pulsePace, func() {
		if c := of.Value(); c != nil {
			c.now()
			pulse(of)
		}
	})
}
