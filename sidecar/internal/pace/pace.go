// Package pace spaces the attempts at something that fails.
package pace

import (
	"math"
	"math/rand/v2"
	"time"
)

// Never is the wait for something that is not going to be due.
const Never = time.Duration(math.MaxInt64)

// Backoff doubles from a second, and draws each pause from the upper half so that a crowd spreads out. The zero value
// has not paused yet.
type Backoff struct{ ceiling time.Duration }

// Next returns a pause of at most limit.
func (b *Backoff) Next(limit time.Duration) time.Duration {
	b.ceiling = min(max(2*b.ceiling, time.Second), limit)
	return b.ceiling - rand.N(b.ceiling/2)
}

// Schedule says when the next attempt may be. The zero value allows one now.
type Schedule struct {
	NotBefore time.Time
	backoff   Backoff
}

// Postpone follows a failure.
func (s *Schedule) Postpone(limit time.Duration) { s.NotBefore = time.Now().Add(s.backoff.Next(limit)) }

// Wait returns the time until the next attempt, which is not positive if that may be now.
func (s *Schedule) Wait() time.Duration { return time.Until(s.NotBefore) }
