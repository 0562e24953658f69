package uplink

import (
	"context"
	"slices"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
)

// Up implements server.Identity. It returns once the settings are stored; the status shows how enrolment goes.
func (u *Uplink) Up(ctx context.Context, up localapi.Up) error {
	id := u.identity()
	join, err := id.CheckUp(up)
	if err != nil {
		return err
	}
	store := func() error { return u.config.Identity.Join(join) }
	if u.Health() == nil && slices.Equal(id.Enrolment().Brokers, []string{join.Broker()}) {
		return store() // saying it again disturbs no call
	}
	return u.restart(ctx, store)
}

// Reconfigure takes the config's new tokens and brokers. A machine that is not connected tries them at once.
func (u *Uplink) Reconfigure(ctx context.Context, next identity.Enrolment) error {
	stuck := u.linked() == nil
	u.config.Identity.Configure(next)
	if stuck {
		return u.restart(ctx, func() error { return nil })
	}
	return nil
}

// Reset implements server.Identity.
func (u *Uplink) Reset(ctx context.Context) error { return u.restart(ctx, u.config.Identity.Reset) }

// Renew implements server.Identity. It returns once the new certificate is in use.
func (u *Uplink) Renew(ctx context.Context) error {
	s, err := u.Session(ctx)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	select {
	case u.renewals <- done:
		return asMeshError(<-done)
	case <-s.conn.Context().Done():
		return u.Renew(ctx)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// SelfAuthorize implements server.Identity.
func (u *Uplink) SelfAuthorize(ctx context.Context, token string) error {
	s, err := u.sessionOrObstacle(ctx)
	if s == nil {
		return err
	}
	if err := u.config.Identity.Authorize(ctx, &s.contact, token); err != nil {
		return asMeshError(err)
	}
	u.awaitApproval(ctx)
	return nil
}

// awaitApproval lets the broker's notice of one arrive, for the status that follows.
func (u *Uplink) awaitApproval(ctx context.Context) {
	_ = u.await(ctx, time.Second, func() bool { return u.state(u.identity()) == localapi.Connected })
}

// DiskChanged tells the broker whether the state file takes writes, and stores what had to wait for that.
func (u *Uplink) DiskChanged() {
	u.change(func() { u.devicesVersion++ })
	if u.config.DiskFault() != nil {
		return
	}
	u.config.Identity.DiskMended()
	if s := u.linked(); s != nil {
		u.learn(s)
	}
}
