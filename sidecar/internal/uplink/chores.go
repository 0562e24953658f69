package uplink

import (
	"bytes"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	// retryCap is the longest pause between attempts to renew.
	retryCap = 5 * time.Minute

	never = time.Duration(math.MaxInt64)
)

// chores is what a link needs done from time to time.
type chores struct {
	uplink  *Uplink
	session *Session

	triedAuthToken string
	renewal, probe schedule
	letDown        backoff // of looks for QUIC whose knock was answered
	bearings       bearings
	awaitsDisk     bool // the last renewal could not be stored
}

// schedule spaces the attempts at one chore.
type schedule struct {
	backoff
	notBefore time.Time
}

func (s *schedule) postpone(limit time.Duration) { s.notBefore = time.Now().Add(s.next(limit)) }

// do does what is due, and returns how long nothing will be.
func (c *chores) do(ctx context.Context) time.Duration {
	if wait := c.roam(ctx); wait != never {
		return wait // the others would wait on a link that may be dead
	}
	c.redeemAuthToken(ctx)
	c.resumeRenewal()
	if c.untilRenewal() <= 0 {
		_ = c.renew(ctx) // the status has the fault, and the schedule the next attempt
	}
	if c.untilProbe() <= 0 {
		c.lookForQUIC(ctx)
	}
	return min(c.untilRenewal(), c.untilProbe())
}

// spareTime bounds a look into blocked UDP, which takes seconds that a short-lived certificate does not have.
func (c *chores) spareTime() time.Duration {
	if s := c.session; s.state() != protocol.StateConnected {
		return pki.RenewalDue(s.shown.leaf).Sub(s.brokerTime()) // an approval may come at any moment
	}
	return c.untilRenewal()
}

func (c *chores) untilProbe() time.Duration {
	if c.uplink.config.Transport != "" || c.session.conn.Transport() == link.QUIC {
		c.probe = schedule{}
		return never
	}
	if c.probe.notBefore.IsZero() {
		c.probe.notBefore = time.Now().Add(c.uplink.dialer.quicPenalty())
	}
	return time.Until(c.probe.notBefore)
}

// forgiveUDP gives QUIC its head start back. An operator who has mended the path need not wait out the penalty.
func (c *chores) forgiveUDP() {
	d := &c.uplink.dialer
	d.strikes, d.hush, c.probe, c.letDown = 0, hush{}, schedule{}, backoff{}
}

// untilRenewal goes by the broker's clock, so that a wrong one here neither delays a renewal nor repeats it.
func (c *chores) untilRenewal() time.Duration {
	s, leaf := c.session, c.uplink.identity().leaf
	var wait time.Duration
	switch due := pki.RenewalDue(leaf); {
	case !bytes.Equal(leaf.Raw, s.shown.leaf.Raw): // renewed, and not yet moved over
	case s.misnamed():
	case s.state() == protocol.StateConnected:
		wait = due.Add(time.Duration(s.jitter * float64(leaf.NotAfter.Sub(due)))).Sub(s.brokerTime())
	default: // a pending machine may renew only once its certificate has run out
		wait = leaf.NotAfter.Add(expiryMargin).Sub(s.brokerTime())
	}
	return max(wait, time.Until(c.renewal.notBefore))
}

// renew gets a new certificate, unless one is stored that no link has shown yet, and moves to a link with it.
func (c *chores) renew(ctx context.Context) (err error) {
	u, s := c.uplink, c.session
	if bytes.Equal(u.identity().leaf.Raw, s.shown.leaf.Raw) {
		err = u.renewCertificate(ctx, s)
	}
	if errors.Is(err, protocol.NotApproved) && s.brokerTime().After(s.shown.leaf.NotAfter) {
		// The broker counts on a later certificate whose reply was lost. A new handshake corrects its record.
		s.conn.Close(link.ReasonDone, "the certificate has run out")
	}
	if err == nil {
		u.dialer.noteEnd(s, nil) // a link that has carried a renewal clears its transport
		err = c.move(ctx, search{only: u.config.Transport})
	}
	u.config.Metrics.Renewed(asMeshError(err))
	fault := ""
	if err == nil {
		c.renewal = schedule{}
	} else if ctx.Err() == nil {
		c.renewal.postpone(retryCap)
		c.awaitsDisk = u.config.State.Fault() != nil
		fault = "cannot renew the certificate: " + explain(err)
		u.config.Logger.Warn(fault)
	}
	u.change(func() { u.faults.renewal = fault })
	return err
}

// move brings a new link up before the old one drains, so no call fails for it.
func (c *chores) move(ctx context.Context, how search) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.session.conn.Context(), cancel)() // without the old link, any transport will do
	how.from = c.session
	next, err := c.uplink.connect(ctx, how)
	if err != nil {
		return err
	}
	if next.terms.Clustered { // the answer means that every broker knows the new link; without one, they soon do
		_ = c.uplink.sendDevices(ctx, next, next.state())
		if err := context.Cause(next.conn.Context()); err != nil { // the old link is the better one
			c.uplink.dialer.noteEnd(next, err)
			return err
		}
	}
	c.uplink.adopt(next)
	c.session = next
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
	how := search{only: c.uplink.config.Transport, why: brokerFull}
	if wish.Leaving {
		how.why = brokerLeaving
	}
	if err := c.move(ctx, how); err != nil {
		c.session.conn.Signal(0, protocol.SignalStaying)
	}
}

func (c *chores) redeemAuthToken(ctx context.Context) {
	u, s := c.uplink, c.session
	id, settings := u.snapshot()
	if settings.AuthToken == "" || settings.AuthToken == c.triedAuthToken || s.brokerTime().After(s.shown.leaf.NotAfter) {
		return
	}
	c.triedAuthToken = settings.AuthToken
	hash, err := pki.HashAuthToken(settings.AuthToken)
	if err != nil || hash == id.SpentAuthToken {
		return // the config and "qmesh up" refuse a malformed one
	}
	fault := ""
	if err = u.selfAuthorize(ctx, s, settings.AuthToken); err != nil {
		fault = "cannot redeem the auth token: " + explain(err)
		u.config.Logger.Warn(fault)
	}
	u.change(func() { u.faults.authToken = fault })
	if err != nil && !errors.Is(err, protocol.InvalidToken) {
		return // it is unspent, and the next link tries again
	}
	err = u.save(func(r *record) {
		r.SpentAuthToken = hash
		if r.Up != nil {
			r.Up.AuthToken = ""
		}
	})
	if err != nil {
		u.config.Logger.Error("cannot note that the auth token is spent", "error", err)
	}
}
