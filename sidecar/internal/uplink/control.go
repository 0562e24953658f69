package uplink

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Up implements server.Identity. It returns once the settings are stored; the status shows how enrolment goes.
func (u *Uplink) Up(ctx context.Context, up localapi.Up) error {
	next, err := parseUp(up)
	if err != nil {
		return err
	}
	name := strings.TrimSpace(up.Name)
	if up.Name != "" {
		if name, err = protocol.MachineName(name); err != nil {
			return err
		}
	}
	id, settings := u.snapshot()
	if id.leaf == nil && cmp.Or(name, u.firstName(id)) == "" {
		return u.unnamed
	}
	if err := cmp.Or(checkUp(id, next), checkName(id, name)); err != nil {
		return err
	}
	store := func() error {
		if err := checkName(u.identity(), name); err != nil { // only here can no enrolment come between
			return err
		}
		u.mu.Lock()
		next.Configured = u.enrolment.Brokers
		u.mu.Unlock()
		return u.save(func(r *record) {
			if r.Certificate != nil {
				next.Token = ""
			} else {
				r.Name = cmp.Or(name, r.Name)
			}
			r.Up = &next
		})
	}
	if u.Health() == nil && slices.Equal(settings.Brokers, []string{next.Broker}) {
		return store() // saying it again disturbs no call
	}
	return u.restart(ctx, store)
}

func parseUp(up localapi.Up) (upRecord, error) {
	if strings.TrimSpace(up.Join) == "" {
		return upRecord{}, protocol.Errorf(protocol.InvalidRequest, `"join" is missing`).WithHint("give a join link or a broker's address")
	}
	join, err := protocol.ParseJoin(up.Join)
	if err != nil {
		return upRecord{}, err
	}
	next := upRecord{
		Broker: join.Broker, Pin: join.Pin,
		Token: cmp.Or(strings.TrimSpace(up.ProvisionToken), join.Token), AuthToken: strings.TrimSpace(up.AuthToken),
	}
	if up.CAPin != "" {
		if next.Pin, err = protocol.ParsePin(up.CAPin); err != nil {
			return next, err
		}
		if join.Pin != "" && join.Pin != next.Pin {
			return next, protocol.Errorf(protocol.InvalidRequest, "the join link's pin and ca_pin differ").WithHint("give only one")
		}
	}
	if next.Token != "" && len(next.Token) < protocol.MinTokenLength {
		return next, protocol.Errorf(protocol.InvalidRequest, "the provisioning token is shorter than %d bytes", protocol.MinTokenLength)
	}
	if _, err := pki.HashAuthToken(next.AuthToken); err != nil && next.AuthToken != "" {
		return next, protocol.Errorf(protocol.InvalidToken, "%v", err)
	}
	return next, nil
}

func checkUp(id *identity, next upRecord) error {
	switch {
	case id.Revoked:
		return errRevoked()
	case id.leaf != nil && next.Pin != "" && len(id.roots.Pinned(next.Pin)) == 0:
		return protocol.Errorf(protocol.Conflict, "this machine is enrolled in a mesh with another CA").
			WithHint("check the join link; only to leave that mesh, and lose this machine's logs and secrets, run: qmesh reset")
	}
	return nil
}

// Reconfigure takes the config's new tokens and brokers. A machine that is not connected tries them at once.
func (u *Uplink) Reconfigure(ctx context.Context, next Enrolment) error {
	var stuck bool
	u.change(func() { u.enrolment, stuck = next, u.live() == nil })
	if stuck {
		return u.restart(ctx, func() error { return nil })
	}
	return nil
}

// Reset implements server.Identity. It tells the broker nothing, since a clone may share the identity that it drops.
func (u *Uplink) Reset(ctx context.Context) error {
	return u.restart(ctx, func() error {
		u.config.Logger.Info("dropping the machine's identity")
		return u.save(func(r *record) { *r = record{SpentAuthToken: r.SpentAuthToken} })
	})
}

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
	if _, err := pki.HashAuthToken(token); err != nil {
		token = protocol.Clip(token, protocol.MaxNameLength) // the broker refuses it, and so audits the attempt
	}
	s, err := u.sessionOrObstacle(ctx)
	if s == nil {
		return err
	}
	return asMeshError(u.selfAuthorize(ctx, s, token))
}

func (u *Uplink) selfAuthorize(ctx context.Context, s *Session, token string) error {
	if err := tell(ctx, s, protocol.MsgSelfAuthorize, protocol.SelfAuthorize{Token: token}); err != nil {
		return err
	}
	u.change(func() { u.faults.authToken = "" })
	_ = u.await(ctx, time.Second, func() bool { return u.state() == localapi.Connected }) // for the status that follows
	return nil
}

// asMeshError gives a fault of the link the code that an app knows it by.
func asMeshError(err error) error {
	if _, coded := errors.AsType[*protocol.Error](err); err == nil || coded {
		return err
	}
	if errors.Is(err, errWrongToken) {
		return protocol.Errorf(protocol.InvalidToken, "%v", err)
	}
	return protocol.Errorf(protocol.BrokerUnreachable, "%s", explain(err))
}
