package uplink

import (
	"context"
	"crypto/tls"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
)

// maintain enrols and connects, again and again, until ctx ends.
func (u *Uplink) maintain(ctx context.Context) {
	retry := u.dialer.Retry()
	for ctx.Err() == nil && u.await(ctx, 0, u.canConnect) == nil {
		lost, err := u.round(ctx)
		if err != nil && ctx.Err() == nil {
			u.heed(err)
			retry.Wait(ctx, dial.Failure{Cause: err, Lost: lost, Restarting: u.hurries()})
		}
	}
}

func (u *Uplink) canConnect() bool {
	phase := u.identity().Phase()
	return phase == identity.Enrolling || phase == identity.Enrolled
}

// round enrols, or connects and stays connected for as long as it can. It returns the link that it has lost, if it had one.
func (u *Uplink) round(ctx context.Context) (lost *dial.Link, err error) {
	if u.identity().Leaf == nil {
		err = u.enrol(ctx)
		u.config.Metrics.Provisioned(asMeshError(err))
		return nil, err
	}
	u.mu.Lock()
	s := u.current // a command that failed has left the link as it was
	u.mu.Unlock()
	if s == nil {
		how := dial.Search{From: u.last, Why: dial.Lost}
		if u.hurries() {
			how.Why = dial.Restarting
		}
		s, err = u.connect(ctx, how)
		u.config.Metrics.Connected(asMeshError(err))
		if err != nil {
			return nil, err
		}
		u.adopt(s)
	}
	err = u.keep(ctx, s)
	return u.last, err
}

// connect opens a session with the stored certificate.
func (u *Uplink) connect(ctx context.Context, how dial.Search) (*Session, error) {
	id := u.identity()
	return u.open(ctx, id, id.TLS(u.clock), how)
}

// open dials until a broker says hello.
func (u *Uplink) open(ctx context.Context, id *identity.Snapshot, config *tls.Config, how dial.Search) (s *Session, err error) {
	target := dial.Target{Hosts: id.Enrolment().Brokers, Known: dial.Place(id.LastGood()), TLS: config}
	_, err = u.dialer.Dial(ctx, target, how, func(l *dial.Link) error {
		s = u.newSession(l, id.Credentials)
		return s.greet(ctx)
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// heed draws the lasting consequences of a fault, and shows it in the status.
func (u *Uplink) heed(err error) {
	if isRevocation(err) {
		u.config.Identity.Revoke()
	}
	if dial.ClosedFor(err, link.ReasonCloned, link.ReasonReplaced) {
		u.yield = true
	}
	fault, news := faultOf(err), false
	u.change(func() {
		switch {
		case u.current != nil && announcesRestart(err):
			u.holdUntil, u.restarting = time.Now().Add(protocol.RestartHold), true
		case u.awaitsRestart() && !dial.IsRefusal(err) && !dial.IsStranger(err):
			return // no answer is no news yet
		default:
			u.holdUntil, u.restarting = time.Time{}, false
		}
		news = u.fault.cause != fault.cause
		u.current, u.fault = nil, fault
	})
	if news {
		u.config.Logger.Warn("not connected", "cause", fault.cause)
	}
}

// adopt makes a session the one for new calls. The one before keeps those that it has.
func (u *Uplink) adopt(s *Session) {
	var old *Session
	u.change(func() {
		old, u.current, u.fault = u.current, s, linkFault{}
		u.holdUntil, u.restarting = time.Time{}, false
		u.labels = s.standing.Load().Labels
		s.ready = old != nil && old.ready
	})
	u.yield, u.last = false, s.conn
	if old != nil {
		old.calls.Drain()
	}
	u.config.Logger.Info("linked to the broker", "broker", s.conn.Host, "transport", s.conn.Transport(), "state", s.state())
	u.learn(s)
}

// learn stores what a new link has shown: the broker's address, and its list of roots.
func (u *Uplink) learn(s *Session) {
	if err := u.config.Identity.Learn(identity.LastGood(s.conn.Place()), s.terms.Roots, s.conn.TLS().PeerCertificates[0], u.clock()); err != nil {
		u.config.Logger.Error("cannot store the broker's address and roots", "error", err)
	}
}
