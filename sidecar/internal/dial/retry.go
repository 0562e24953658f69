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
	stagger time.Duration // how far apart those have lost their links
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
		return r.giveWay()
	case f.Lost != nil:
		*r = Retry{dialer: r.dialer, spread: f.Lost.Spread(), stagger: f.Lost.Stagger()}
	case r.pauses >= longOutage && IsStranger(f.Cause):
		limit = refusalCap
	case r.pauses >= longOutage:
		limit = min(time.Duration(max(r.dialer.tried, 1))*outageCap, refusalCap)
	}
	if f.Restarting {
		return r.hurry()
	}
	return r.next(limit)
}

// hurry is next for a broker that is expected back at any moment. A crowd still spreads out first.
func (r *Retry) hurry() time.Duration {
	if r.spreadsOut() {
		return r.turn()
	}
	return hurriedPause + rand.N(hurriedPause)
}

func (r *Retry) next(limit time.Duration) time.Duration {
	r.pauses++
	if r.spreadsOut() {
		return time.Second/2 + r.turn()
	}
	return r.backoff.Next(max(limit, r.spread))
}

// giveWay is next for a broker that has too many handshakes. It skips the pauses that are short beside the spread, since
// those who were turned away would else come on top of the rest, again and again.
func (r *Retry) giveWay() time.Duration {
	pause := r.next(crowdedCap)
	for pause < r.spread/8 {
		pause = r.backoff.Next(max(crowdedCap, r.spread))
	}
	return pause
}

// turn draws the pause that places this machine in the spread. Where the links were lost at different times, those times
// are a part of the spread, and a draw on top of them would leave the broker idle at both ends and crowd it in between.
// So the draws near the ends are moved onto them.
func (r *Retry) turn() time.Duration {
	return max(min(rand.N(r.spread)-r.stagger/2, r.spread-r.stagger), 0)
}

// spreadsOut reports whether the broker's spread takes the place of this pause, which it does of the first.
func (r *Retry) spreadsOut() bool {
	if r.backoff != (pace.Backoff{}) || r.spread <= time.Second {
		return false
	}
	r.backoff.Next(time.Second)
	return true
}
