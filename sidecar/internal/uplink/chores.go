package uplink

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/pace"
)

var errBrokerStopping = errors.New("the broker is stopping")

// chores is what a session needs done from time to time. The identity and the pilot say what is due, and both may ask
// for a new link.
type chores struct {
	uplink  *Uplink
	session *Session
	upkeep  *identity.Upkeep
	pilot   *dial.Pilot
}

// keep looks after a session, and those that take its place, until a link is lost.
func (u *Uplink) keep(ctx context.Context, s *Session) error {
	c := &chores{uplink: u, session: s, upkeep: u.config.Identity.Upkeep()}
	c.pilot = u.dialer.Pilot(s.conn, c.move)
	for {
		u.mu.Lock()
		changed := u.changed
		u.mu.Unlock()
		idle := c.do(ctx)
		s := c.session
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-s.conn.Context().Done():
			err := context.Cause(s.conn.Context())
			u.dialer.Ended(s.conn, err)
			return err
		case <-s.calls.Retired():
			return errBrokerStopping
		case wish := <-s.moves:
			c.relocate(ctx, wish)
		case done := <-u.renewals:
			c.pilot.Forgive()
			done <- c.renew(ctx)
		case <-c.pilot.Changed():
		case <-c.pilot.HeldBack():
		case <-changed:
		// Timers stand still while a host sleeps, so none is trusted for longer than a heartbeat.
		case <-time.After(min(idle, max(s.terms.Keepalive, time.Second))):
		}
	}
}

// do does what is due, and returns how long nothing will be.
func (c *chores) do(ctx context.Context) time.Duration {
	if wait := c.pilot.Roam(ctx); wait != pace.Never {
		return wait // the others would wait on a link that may be dead
	}
	c.redeemAuthToken(ctx)
	if c.upkeep.UntilRenewal(&c.session.contact) <= 0 {
		_ = c.renew(ctx) // the status has the fault, and the upkeep the next attempt
	}
	// A look into blocked UDP takes seconds that a short-lived certificate does not have.
	wait := c.pilot.Improve(ctx, c.upkeep.SpareTime(&c.session.contact))
	c.uplink.reportDetour()
	return min(wait, c.upkeep.UntilRenewal(&c.session.contact))
}

// renew gets a new certificate, and moves to a link that shows it.
func (c *chores) renew(ctx context.Context) error {
	u, s, name := c.uplink, c.session, c.uplink.identity().Name()
	err := c.upkeep.Renew(ctx, &s.contact, func() error {
		if u.identity().Name() != name {
			_ = u.sendDevices(ctx, s, s.state()) // with its card, so that readers find that by the time the name counts; the next link repeats it
		}
		u.dialer.Ended(s.conn, nil) // a link that has carried a renewal clears its transport
		return c.move(ctx, dial.Search{From: s.conn})
	})
	u.config.Metrics.Renewed(asMeshError(err))
	if err != nil && ctx.Err() == nil {
		u.config.Logger.Warn(explainRenewal(err))
	}
	if errors.Is(err, protocol.NotApproved) && s.contact.Expired() {
		// The broker counts on a later certificate whose reply was lost. A new handshake corrects its record.
		s.conn.Close(link.ReasonDone, "the certificate has run out")
	}
	return err
}

func (c *chores) redeemAuthToken(ctx context.Context) {
	switch sent, err := c.upkeep.RedeemAuthToken(ctx, &c.session.contact); {
	case err != nil:
		c.uplink.config.Logger.Warn(explainAuthToken(err))
	case sent:
		c.uplink.awaitApproval(ctx)
	}
}

// move brings a new link up before the old one drains, so no call fails for it.
func (c *chores) move(ctx context.Context, how dial.Search) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.session.conn.Context(), cancel)() // without the old link, any transport will do
	next, err := c.uplink.connect(ctx, how)
	if err != nil {
		return err
	}
	if next.terms.Clustered { // the answer means that every broker knows the new link; without one, they soon do
		_ = c.uplink.sendDevices(ctx, next, next.state())
		if err := context.Cause(next.conn.Context()); err != nil { // the old link is the better one
			c.uplink.dialer.Ended(next.conn, err)
			return err
		}
	}
	c.uplink.adopt(next)
	c.session = next
	c.pilot.Follow(next.conn)
	return nil
}

// relocate follows a broker's wish that the machine go to another.
func (c *chores) relocate(ctx context.Context, wish protocol.Move) {
	const maxWithin = 10 * time.Second
	select {
	case <-time.After(rand.N(min(max(wish.Within, 1), maxWithin))):
	case <-c.session.calls.Retired():
	case <-c.session.conn.Context().Done():
		return
	case <-ctx.Done():
		return
	}
	how := dial.Search{From: c.session.conn, Why: dial.Full}
	if wish.Leaving {
		how.Why = dial.Leaving
	}
	if err := c.move(ctx, how); err != nil {
		c.session.conn.Signal(0, protocol.SignalStaying)
	}
}
