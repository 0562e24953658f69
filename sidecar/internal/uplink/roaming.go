package uplink

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/hostnet"
)

const (
	// answerPatience is how long a link has to show that it works by a new route. Its ping also tells the broker the new
	// address of a QUIC link, which then goes on with its streams.
	answerPatience = 750 * time.Millisecond
	// flapPatience is that for a route which is back as it was. The link likely works, and only waits to send again.
	flapPatience = 5 * time.Second

	// A link over TCP knocks for QUIC, at first soon and then at this pace.
	quicProbeCap = 20 * time.Second
)

// bearings is how a link stands to the host's network.
type bearings struct {
	conn    *link.Conn
	epoch   context.Context // ends at the next change
	route   hostnet.Route   // by which the link last answered
	doubted time.Time       // when the network changed, if the link has not answered since
	retry   schedule
}

// roam tries the link after a change of network, and moves to a new one if it does not answer. The old one keeps its
// calls until its heartbeats fail, so a wrong guess breaks nothing. It returns how long there is nothing to do.
func (c *chores) roam(ctx context.Context) time.Duration {
	d, b, conn := &c.uplink.dialer, &c.bearings, c.session.conn
	broker := addressOf(conn).Addr()
	if b.conn != conn {
		*b = bearings{conn: conn, epoch: d.epoch, route: hostnet.RouteTo(broker)}
	}
	d.network.Follow(broker)
	if b.epoch.Err() != nil {
		d.catchUp()
		c.forgiveUDP()
		b.epoch, b.doubted, b.retry = d.epoch, time.Now(), schedule{}
	}
	if b.doubted.IsZero() {
		return never
	}
	if wait := time.Until(b.retry.notBefore); wait > 0 {
		return wait
	}
	switch route := hostnet.RouteTo(broker); {
	case route != hostnet.Route{} && conn.Answers(answerPatience):
		b.route, b.doubted = route, time.Time{}
	case b.epoch.Err() != nil, route == b.route && time.Since(b.doubted) < flapPatience:
	case c.move(ctx, search{only: c.uplink.config.Transport}) != nil:
		b.retry.postpone(outageCap)
	}
	return 0
}

// lookForQUIC knocks, and moves the link to QUIC if that is answered or a glance is due.
func (c *chores) lookForQUIC(ctx context.Context) {
	d, how := &c.uplink.dialer, search{only: link.QUIC, until: time.Now().Add(c.spareTime())}
	c.probe.postpone(quicProbeCap)
	roundTrip, err := c.knock(ctx, how.until)
	d.hush.note(err == nil)
	if err != nil && !d.hush.glanceDue() {
		return
	}
	how.glance = max(glancePatience, 2*roundTrip)
	if c.move(ctx, how) == nil || err != nil {
		return
	}
	// The path passes a knock and no handshake, and each of those costs as much as seventy knocks.
	pause := max(c.letDown.next(glanceEvery), d.quicPenalty())
	c.probe.notBefore = time.Now().Add(max(pause, time.Until(c.probe.notBefore)))
}

// knock gives way to whatever else needs the link's keeper.
func (c *chores) knock(ctx context.Context, until time.Time) (time.Duration, error) {
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	s, epoch := c.session, c.bearings.epoch
	go func() {
		defer cancel()
		select {
		case <-ctx.Done():
		case <-epoch.Done():
		case <-s.calls.Retired():
		case <-s.conn.Context().Done():
		}
	}()
	return knock(ctx, addressOf(s.conn))
}
