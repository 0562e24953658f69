package dial

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/pace"
)

const (
	// outageCap is the longest pause while the broker cannot be reached. It bounds how late a machine sees its return.
	outageCap = 10 * time.Second
	// crowdedCap is the longest while it has too many handshakes. Turning one away is work too.
	crowdedCap = 25 * time.Second
	// refusalCap is the longest pause while the broker says no, which a person must mend.
	refusalCap = time.Minute
	// hurriedPause is the shortest while it restarts.
	hurriedPause = 50 * time.Millisecond
	// longOutage is the number of pauses, about two minutes' worth, after which the bytes of trying count for more than haste.
	longOutage = 12
)

// Retry spaces a Dialer's attempts by how they fail.
type Retry struct {
	dialer  *Dialer
	backoff pace.Backoff
	pauses  int
	spread  time.Duration // how long the broker has said that it needs to take all its machines back
}

// Retry returns one that starts with the shortest pause.
func (d *Dialer) Retry() *Retry { return &Retry{dialer: d} }

// Failure is how an attempt, or the link that it made, has ended.
type Failure struct {
	Cause      error
	Lost       *Link // nil unless the attempt made one
	Restarting bool  // the broker is expected back at any moment
}

// Wait returns when the next attempt is due, which is at once if the host's network changes, or when ctx ends.
func (r *Retry) Wait(ctx context.Context, failure Failure) {
	select {
	case <-ctx.Done():
	case <-r.dialer.epoch.Done():
		r.dialer.catchUp()
		*r = Retry{dialer: r.dialer}
	case <-time.After(r.pause(failure)):
	}
}

func (r *Retry) pause(f Failure) time.Duration {
	limit := outageCap
	switch {
	case IsRefusal(f.Cause):
		limit = refusalCap
	case link.IsCrowded(f.Cause):
		limit = crowdedCap
	case f.Lost != nil:
		*r = Retry{dialer: r.dialer, spread: f.Lost.Spread()}
	case r.pauses >= longOutage && IsStranger(f.Cause):
		limit = refusalCap
	case r.pauses >= longOutage:
		limit = min(time.Duration(max(r.dialer.tried, 1))*outageCap, refusalCap)
	}
	if f.Restarting && !link.IsCrowded(f.Cause) {
		return r.hurry()
	}
	return r.next(limit)
}

// hurry is next for a broker that is expected back at any moment. A crowd still spreads out first.
func (r *Retry) hurry() time.Duration {
	if r.spreadsOut() {
		return rand.N(r.spread)
	}
	return hurriedPause + rand.N(hurriedPause)
}

func (r *Retry) next(limit time.Duration) time.Duration {
	r.pauses++
	if r.spreadsOut() {
		return time.Second/2 + rand.N(r.spread)
	}
	return r.backoff.Next(max(limit, r.spread))
}

// spreadsOut reports whether the broker's spread takes the place of this pause, which it does of the first.
func (r *Retry) spreadsOut() bool {
	if r.backoff != (pace.Backoff{}) || r.spread <= time.Second {
		return false
	}
	r.backoff.Next(time.Second)
	return true
}
