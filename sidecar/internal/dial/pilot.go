package dial

import (
	"context"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/hostnet"
	"github.com/qmesh/qmesh/sidecar/internal/pace"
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

// Pilot keeps a link in use on the best way that the path has. It lasts until a link is lost.
type Pilot struct {
	dialer *Dialer
	link   *Link
	move   func(context.Context, Search) error

	bearings bearings
	heldBack <-chan struct{} // nil once it has been heeded
	probe    pace.Schedule   // of looks for QUIC
	letDown  pace.Backoff    // of those whose knock was answered
}

// bearings is how a link stands to the host's network.
type bearings struct {
	epoch   context.Context // ends at the next change
	route   hostnet.Route   // by which the link last answered
	doubted time.Time       // when the network changed, if the link has not answered since
	retry   pace.Schedule
}

// Pilot returns one for a link. It calls move to have another take that one's place, which must end in a call of Follow.
func (d *Dialer) Pilot(l *Link, move func(context.Context, Search) error) *Pilot {
	p := &Pilot{dialer: d, move: move}
	p.Follow(l)
	return p
}

// Follow tells of the link that is now in use.
func (p *Pilot) Follow(l *Link) {
	p.link, p.bearings = l, bearings{epoch: p.dialer.epoch, route: hostnet.RouteTo(l.address().Addr())}
	p.heldBack = l.HeldBack()
}

// HeldBack is closed when the link first meets loss that holds QUIC back, and Improve is due. It says so only once; later
// loss waits for the next Improve.
func (p *Pilot) HeldBack() <-chan struct{} {
	heldBack := p.heldBack
	if isClosed(heldBack) {
		p.heldBack = nil
	}
	return heldBack
}

// Changed is closed when the host's network has, and Roam is due.
func (p *Pilot) Changed() <-chan struct{} { return p.bearings.epoch.Done() }

// Forgive gives QUIC its head start back. An operator who has mended the path need not wait out the penalty.
func (p *Pilot) Forgive() {
	d := p.dialer
	d.score, p.probe, p.letDown = score{hadQUIC: d.score.hadQUIC, detour: afresh(time.Now())}, pace.Schedule{}, pace.Backoff{}
	d.showDetour()
}

// Roam tries the link after a change of network, and moves to a new one if it does not answer. The old one keeps its
// calls until its heartbeats fail, so a wrong guess breaks nothing. It returns how long there is nothing to do, which is
// pace.Never once the link is beyond doubt.
func (p *Pilot) Roam(ctx context.Context) time.Duration {
	d, b, peer := p.dialer, &p.bearings, p.link.address().Addr()
	d.network.Follow(peer)
	if b.epoch.Err() != nil {
		d.catchUp()
		p.Forgive()
		b.epoch, b.doubted, b.retry = d.epoch, time.Now(), pace.Schedule{}
	}
	if b.doubted.IsZero() {
		return pace.Never
	}
	if wait := b.retry.Wait(); wait > 0 {
		return wait
	}
	switch route := hostnet.RouteTo(peer); {
	case route != hostnet.Route{} && p.link.Answers(answerPatience):
		b.route, b.doubted = route, time.Time{}
	case b.epoch.Err() != nil, route == b.route && time.Since(b.doubted) < flapPatience:
	case p.move(ctx, Search{From: p.link}) != nil:
		b.retry.Postpone(outageCap)
	}
	return 0
}

// Improve moves the link to the better transport, if the config leaves a choice and a look at that is due. It seeks no
// link for longer than spare, and returns how long there is nothing to do. A detour has no timer, so it should also be
// called about once a heartbeat.
func (p *Pilot) Improve(ctx context.Context, spare time.Duration) time.Duration {
	if p.dialer.transport != "" {
		return pace.Never
	}
	p.heedLoss(ctx, min(spare, detourPatience))
	if p.untilProbe() <= 0 {
		p.lookForQUIC(ctx, time.Now().Add(spare))
	}
	return p.untilProbe()
}

// heedLoss moves a link that loss holds back to TCP. When the detour ends, the look for QUIC brings it back.
func (p *Pilot) heedLoss(ctx context.Context, patience time.Duration) {
	d, from, now := p.dialer, p.link, time.Now()
	defer d.showDetour()
	if from.Transport() == link.TCP {
		d.score.detour.review(from.Reading(), now)
		return
	}
	if patience <= 0 || !d.score.detour.wantsTCP(from.Reading(), now) {
		return
	}
	d.showDetour() // so that no status has the new transport without its reason
	err := p.move(ctx, Search{From: from, only: link.TCP, until: now.Add(patience)})
	if err != nil && ctx.Err() == nil && from.Context().Err() == nil {
		d.score.detour.fail()
	}
}

func (p *Pilot) untilProbe() time.Duration {
	if p.link.Transport() == link.QUIC || p.dialer.score.detour.state == OnTCP {
		p.probe = pace.Schedule{}
		return pace.Never
	}
	if p.probe.NotBefore.IsZero() {
		p.probe.NotBefore = time.Now().Add(p.dialer.score.quicPenalty())
	}
	return p.probe.Wait()
}

// lookForQUIC knocks, and moves the link to QUIC if that is answered or a glance is due.
func (p *Pilot) lookForQUIC(ctx context.Context, until time.Time) {
	score := &p.dialer.score
	p.probe.Postpone(quicProbeCap)
	roundTrip, err := p.knock(ctx, until)
	score.hush.note(err == nil)
	if err != nil && !score.hush.glanceDue() {
		return
	}
	if p.move(ctx, Search{From: p.link, only: link.QUIC, until: until, glance: max(glancePatience, 2*roundTrip)}) == nil || err != nil {
		return
	}
	// The path passes a knock and no handshake, and each of those costs as much as seventy knocks.
	p.probe.NotBefore = time.Now().Add(max(p.letDown.Next(glanceEvery), score.quicPenalty(), p.probe.Wait()))
}

// knock gives way to whatever else needs the link's keeper.
func (p *Pilot) knock(ctx context.Context, until time.Time) (time.Duration, error) {
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	watching.Go(func() {
		defer cancel()
		select {
		case <-ctx.Done():
		case <-p.Changed():
		case <-p.link.Retired:
		case <-p.link.Context().Done():
		}
	})
	return knock(ctx, p.link.address())
}
