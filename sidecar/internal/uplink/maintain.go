package uplink

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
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

// backoff doubles from a second, and draws each pause from the upper half so that a crowd spreads out.
type backoff struct {
	ceiling time.Duration
	pauses  int
	// spread is how long the broker has said that it needs to take all its machines back.
	spread time.Duration
}

// hurry is next for a broker that is expected back at any moment. A crowd still spreads out first.
func (b *backoff) hurry() time.Duration {
	if b.ceiling == 0 && b.spread > time.Second {
		b.ceiling = time.Second
		return rand.N(b.spread)
	}
	return hurriedPause + rand.N(hurriedPause)
}

func (b *backoff) next(limit time.Duration) time.Duration {
	b.pauses++
	if b.ceiling == 0 && b.spread > time.Second {
		b.ceiling = time.Second
		return time.Second/2 + rand.N(b.spread)
	}
	b.ceiling = min(max(2*b.ceiling, time.Second), max(limit, b.spread))
	return b.ceiling - rand.N(b.ceiling/2)
}

// maintain enrols and connects, again and again, until ctx ends.
func (u *Uplink) maintain(ctx context.Context) {
	var pause backoff
	for u.await(ctx, 0, u.canConnect) == nil {
		connected, err := u.round(ctx)
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			continue
		}
		u.heed(err)
		limit := outageCap
		switch {
		case isRefusal(err):
			limit = refusalCap
		case link.IsCrowded(err):
			limit = crowdedCap
		case connected:
			pause = backoff{spread: u.last.conn.Spread()}
		case pause.pauses >= longOutage && isStranger(err):
			limit = refusalCap
		case pause.pauses >= longOutage:
			limit = min(time.Duration(max(u.dialer.tried, 1))*outageCap, refusalCap)
		}
		var wait time.Duration
		if u.hurries() && !link.IsCrowded(err) {
			wait = pause.hurry()
		} else {
			wait = pause.next(limit)
		}
		select {
		case <-ctx.Done():
			return
		case <-u.dialer.epoch.Done():
			u.dialer.catchUp()
			pause = backoff{}
		case <-time.After(wait):
		}
	}
}

// canConnect runs under the lock.
func (u *Uplink) canConnect() bool {
	settings := u.settings()
	return !u.id.Revoked && len(settings.Brokers) > 0 && (u.id.leaf != nil || u.firstName(u.id) != "" && (settings.Token != "" || settings.byCode))
}

// round enrols, or connects and stays connected for as long as it can.
func (u *Uplink) round(ctx context.Context) (connected bool, err error) {
	if u.identity().leaf == nil {
		err = u.provision(ctx)
		u.config.Metrics.Provisioned(asMeshError(err))
		return false, err
	}
	u.mu.Lock()
	s := u.current // a command that failed has left the link as it was
	u.mu.Unlock()
	if s == nil {
		how := search{only: u.config.Transport, from: u.last, why: lostLink}
		if u.hurries() { // the way that worked a moment ago will work again, and a handshake's own retries come too late
			how.only, how.glance, how.hurried = u.last.conn.Transport(), max(glancePatience, 2*u.last.roundTrip), true
		}
		s, err = u.connect(ctx, how)
		u.config.Metrics.Connected(asMeshError(err))
		if err != nil {
			return false, err
		}
		u.adopt(s)
	}
	return true, u.keep(ctx, s)
}

// heed draws the lasting consequences of a fault, and shows it in the status.
func (u *Uplink) heed(err error) {
	// Before enrolment, whoever holds the token could say it.
	if isRevocation(err) && u.identity().leaf != nil {
		if failed := u.save(func(r *record) { r.Revoked = true }); failed != nil {
			u.config.Logger.Error("cannot note the revocation", "error", failed)
			u.change(func() { u.id = new(*u.id); u.id.Revoked = true })
		}
	}
	if closedFor(err, link.ReasonCloned, link.ReasonReplaced) {
		u.yield = true
	}
	cause, news := explain(err), false
	u.change(func() {
		switch {
		case u.current != nil && announcesRestart(err):
			u.holdUntil, u.restarting = time.Now().Add(protocol.RestartHold), true
		case u.awaitsRestart() && !isRefusal(err) && !isStranger(err):
			return // no answer is no news yet
		default:
			u.holdUntil, u.restarting = time.Time{}, false
		}
		news = u.faults.link != cause
		u.current, u.faults.link = nil, cause
		u.faults.refused = isRefusal(err) && !errors.Is(err, protocol.Busy) && !closedFor(err, link.ReasonBusy)
		u.faults.cloned = closedFor(err, link.ReasonCloned, link.ReasonReplaced, link.ReasonSuperseded)
	})
	if news {
		u.config.Logger.Warn("not connected", "cause", cause)
	}
}

// adopt makes a session the one for new calls. The one before keeps those that it has.
func (u *Uplink) adopt(s *Session) {
	var old *Session
	u.change(func() {
		old, u.current, u.faults.link = u.current, s, ""
		u.holdUntil, u.restarting = time.Time{}, false
		u.labels = s.standing.Load().Labels
		s.ready = old != nil && old.ready
	})
	u.yield, u.last = false, s
	if old != nil {
		old.calls.Drain()
	}
	u.config.Logger.Info("linked to the broker", "broker", s.broker, "transport", s.conn.Transport(), "state", s.state())
	u.learn(s)
}

// keep looks after a link until it is lost. It moves to a new one for a renewal, or to get back to QUIC.
func (u *Uplink) keep(ctx context.Context, s *Session) error {
	chores := chores{uplink: u, session: s}
	for {
		u.mu.Lock()
		changed := u.changed
		u.mu.Unlock()
		// Timers stand still while a host sleeps, so none is trusted for longer than a heartbeat.
		wake := time.NewTimer(min(chores.do(ctx), max(chores.session.terms.Keepalive, time.Second)))
		s = chores.session
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-s.conn.Context().Done():
			err := context.Cause(s.conn.Context())
			u.dialer.noteEnd(s, err)
			return err
		case <-s.calls.Retired():
			return errBrokerStopping
		case wish := <-s.moves:
			chores.relocate(ctx, wish)
		case done := <-u.renewals:
			chores.forgiveUDP()
			done <- chores.renew(ctx)
		case <-chores.bearings.epoch.Done():
		case <-changed:
		case <-wake.C:
		}
		wake.Stop()
	}
}

var errBrokerStopping = errors.New("the broker is stopping")

func closedFor(err error, reasons ...link.Reason) bool {
	closed, ok := errors.AsType[*link.CloseError](err)
	for _, reason := range reasons {
		if ok && closed.Remote && closed.Reason == reason {
			return true
		}
	}
	return false
}

func isRevocation(err error) bool {
	return closedFor(err, link.ReasonRevoked) || errors.Is(err, protocol.Revoked)
}
