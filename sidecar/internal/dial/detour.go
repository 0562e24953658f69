package dial

import (
	"time"

	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/pace"
)

const (
	// detourPatience bounds the search for a TCP link. It has room for a few lost packets.
	detourPatience = 2 * link.HandshakeTimeout
	// unreachableCap is the longest pause between such searches.
	unreachableCap = time.Hour
	// trial is how long TCP has to pay, once it has first met the loss too. Its first bodies may have been unlucky.
	trial = 30 * time.Second
	// firstSpell is for how long bodies must pass without TCP paying before the link leaves it, and how long it then keeps
	// away if TCP was no faster. Each detour doubles it, so a path that misleads the judgement cannot make the link flap.
	firstSpell = 10 * time.Minute
	// memory is how long a link that carries no large bodies stays on TCP, and the longest spell. A nightly upload is within it.
	memory = 48 * time.Hour
)

// Detour is what has come of loss that held QUIC back. Its values are those of a metric's label.
type Detour string

// The zero value is a path on which that has not happened.
const (
	OnTCP       Detour = "on_tcp"          // links go over TCP
	Unreachable Detour = "tcp_unreachable" // they would, but none came up
	NoFaster    Detour = "tcp_no_faster"   // they did, and the loss held TCP back as much
	LossGone    Detour = "loss_gone"       // they did, until no body had met loss for long
)

// detour decides when links go over TCP although UDP passes. It goes only by what large bodies have met, so it sends
// nothing of its own.
type detour struct {
	state Detour
	retry pace.Schedule // loss before its time counts for nothing
	spell time.Duration
	ended time.Time

	proved  time.Time // when the detour began, or TCP last paid
	paid    bool
	doubted time.Time // of the first verdict since
}

// afresh returns one that disregards what a link has met so far.
func afresh(now time.Time) detour { return detour{retry: pace.Schedule{NotBefore: now}, proved: now} }

// wantsTCP takes the reading of a QUIC link, which may also have won a race in the midst of a detour.
func (d *detour) wantsTCP(r link.Reading, now time.Time) bool {
	if d.state != OnTCP && r.Lossy.After(d.retry.NotBefore) {
		d.begin(now)
	}
	return d.state == OnTCP
}

func (d *detour) begin(now time.Time) {
	if now.Sub(d.ended) > memory {
		d.spell = firstSpell
	}
	d.state, d.proved, d.paid, d.doubted = OnTCP, now, false, time.Time{}
}

// fail follows a search for a TCP link that found none.
func (d *detour) fail() {
	d.state = Unreachable
	d.retry.Postpone(unreachableCap)
}

// review takes the reading of a TCP link. One that is there because UDP was blocked also stays, if that pays.
func (d *detour) review(r link.Reading, now time.Time) {
	if r.Paid.After(d.proved) {
		d.begin(r.Paid)
		d.paid = true
	}
	if d.state != OnTCP {
		return
	}
	if d.doubted.IsZero() && r.Judged.After(d.proved) {
		d.doubted = r.Judged
	}
	doubted := !d.doubted.IsZero()
	lossy, lasting := doubted && !r.Lossy.Before(r.Judged) && !r.Lossy.IsZero(), doubted && r.Judged.Sub(d.doubted) >= d.spell
	switch {
	case lossy && (lasting || !d.paid && now.Sub(d.doubted) >= trial):
		d.end(NoFaster, now, d.spell)
	case lasting, now.Sub(d.proved) >= memory:
		d.end(LossGone, now, 0)
	}
}

func (d *detour) end(why Detour, now time.Time, keepAway time.Duration) {
	d.state, d.ended, d.spell = why, now, min(2*d.spell, memory)
	d.retry = pace.Schedule{NotBefore: now.Add(keepAway)}
}
