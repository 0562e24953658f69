package seal

import (
	"cmp"
	"runtime"
	"sync"
	"sync/atomic"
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

	// The pulse rests once every key has run out and no call is left, so that an idle machine sleeps.
	pulsing   bool
	used      time.Time     // when a call last took keys
	fresh     *witness      // which the continuity itself holds while the keys may live
	witnesses *atomic.Int32 // those that the collector has not found unused
}

// witness is held by every call, so the collector tells when the last has gone. The pointer gives it an allocation of its own.
type witness struct{ _ *byte }

// hold returns what a call must keep, for as long as it may go on.
func (c *continuity) hold() *witness {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fresh == nil {
		c.fresh, c.witnesses = new(witness), cmp.Or(c.witnesses, new(atomic.Int32))
		c.witnesses.Add(1)
		runtime.AddCleanup(c.fresh, func(count *atomic.Int32) { count.Add(-1) }, c.witnesses)
	}
	c.used = c.last
	return c.fresh
}

// rests reports whether the pulse is to stop. The next look then finds a break, which nothing is left to suffer from.
func (c *continuity) rests() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.last.Sub(c.used) > maxAge+ageSlack {
		c.fresh = nil
		c.pulsing = c.witnesses != nil && c.witnesses.Load() > 0
	}
	return !c.pulsing
}

// era counts the pauses so far, and the breaks among them.
type era struct{ pauses, breaks uint64 }

// origin is when a handshake began.
type origin struct {
	continuity *continuity
	era        era
}

func (c *continuity) mark() origin { return origin{c, c.now()} }

// mayBegin reports whether a new call may use the keys, given the age at which they run out.
func (k *keys) mayBegin(life time.Duration) bool {
	c := k.continuity
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.look() == k.era && c.last.Sub(k.made) < life
}

// mayGoOn reports whether an open call may.
func (o origin) mayGoOn() bool { return o.continuity.now().breaks == o.era.breaks }

// now looks at the clocks itself, since a resumed process may seal before any timer fires.
func (c *continuity) now() era {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.look()
}

func (c *continuity) look() era {
	now := time.Now()
	wall := now.Round(0)
	if !c.pulsing {
		c.pulsing, c.used = true, now
		pulse(weak.Make(c))
	}
	switch passed := now.Sub(c.last); {
	case passed > longPause || (wall.Sub(c.lastWall)-passed).Abs() > maxClockJump:
		c.era.breaks++
		c.era.pauses++
	case passed > shortPause:
		c.era.pauses++
	}
	c.last, c.lastWall = now, wall
	return c.era
}

// pulse goes on for as long as anything refers to the continuity, and it does not rest.
func pulse(of weak.Pointer[continuity]) {
	time.AfterFunc(pulsePace, func() {
		if c := of.Value(); c != nil {
			if c.now(); !c.rests() {
				pulse(of)
			}
		}
	})
}
