package uplink

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
)

// notableSkew is half of what certificates are backdated by.
const notableSkew = pki.Backdate / 2

// live returns the current session unless it has ended. The caller holds the lock.
func (u *Uplink) live() *Session {
	if s := u.current; s != nil && s.conn.Context().Err() == nil {
		return s
	}
	return nil
}

// linked is live for a caller that does not.
func (u *Uplink) linked() *Session {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.live()
}

// state runs under the lock.
func (u *Uplink) state(id *identity.Snapshot) localapi.State {
	switch s, phase := u.live(), id.Phase(); {
	case phase == identity.Revoked || u.current != nil && isRevocation(context.Cause(u.current.conn.Context())):
		return localapi.Revoked
	case s != nil && s.ready && s.state() == protocol.StateConnected:
		return localapi.Connected
	case s != nil && s.ready:
		return localapi.Pending
	case phase == identity.Idle:
		return localapi.Unenrolled
	case phase == identity.Enrolling:
		return localapi.Provisioning
	}
	return localapi.Connecting
}

// Status implements server.Identity.
func (u *Uplink) Status() localapi.Status {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.status(u.identity())
}

// status runs under the lock.
func (u *Uplink) status(id *identity.Snapshot) localapi.Status {
	status := localapi.Status{Name: id.Name(), State: u.state(id), Roles: []string{}, Version: u.config.Version, LastError: u.lastError(id)}
	if brokers := id.Enrolment().Brokers; len(brokers) > 0 {
		status.Broker = brokers[0]
	}
	status.Code, status.Labels, status.Selectors = id.Code, protocol.Labels{}, true
	maps.Copy(status.Labels, u.labels)
	if leaf := id.Leaf; leaf != nil {
		status.Code, status.Pin, status.ID = nil, pki.Pin(id.Roots[0]), id.Machine.ID
		status.Fingerprint, status.ExpiresAt = pki.FingerprintOf(leaf.Raw).String(), &leaf.NotAfter
	}
	if s := u.live(); s != nil {
		standing := s.standing.Load()
		status.Name = cmp.Or(standing.Name, status.Name) // a new one counts once the broker has seen it
		status.Broker, status.Transport = s.conn.Host, string(s.conn.Transport())
		if s.conn.Transport() == link.TCP && u.dialer.Detour() == dial.OnTCP {
			status.TransportReason = "loss"
		}
		status.Roles, status.AdminUntil = append(status.Roles, standing.Roles...), standing.Until
	} else {
		status.Refused = u.fault.refused
	}
	return status
}

// lastError runs under the lock.
func (u *Uplink) lastError(id *identity.Snapshot) string {
	s := u.live()
	switch state := u.state(id); {
	case state == localapi.Revoked:
		return explain(identity.RevokedError())
	case id.Unnamed() != nil:
		return explain(id.Unnamed())
	case state == localapi.Unenrolled && u.fault.cause == "" && len(id.Enrolment().Brokers) > 0:
		return "there is no provisioning token; run qmesh up with a join link, or with the broker's address for a code"
	case s == nil:
		return u.fault.cause
	case s.standing.Load().Cloned:
		return "another host has shown this machine's key, so one is a clone; on the copy, run: qmesh reset"
	}
	return cmp.Or(explainRenewal(id.RenewalFault), explainAuthToken(id.AuthTokenFault), describeSkew(u.clock().Round(0).Sub(s.brokerTime())))
}

func describeSkew(skew time.Duration) string {
	if skew.Abs() < notableSkew {
		return ""
	}
	direction := "ahead of"
	if skew < 0 {
		direction = "behind"
	}
	unit := time.Minute
	if skew.Abs() > 48*time.Hour {
		unit = 24 * time.Hour
	}
	return fmt.Sprintf("clock skew: this machine's clock is %v %s the broker's; set it", protocol.Duration(skew.Abs().Round(unit)), direction)
}

// Health implements server.Identity.
func (u *Uplink) Health() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if err := u.obstacle(); err != nil || u.state(u.identity()) == localapi.Connected {
		return err
	}
	return protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is connecting")
}

// obstacle returns why no call can be made now, or nil. The caller holds the lock.
func (u *Uplink) obstacle() error {
	switch s, id := u.live(), u.identity(); {
	case u.stopping:
		return protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is stopping").WithHint("try again shortly")
	case s != nil && s.state() == protocol.StateConnected:
		return nil
	case s != nil:
		return protocol.Errorf(protocol.NotApproved, "%s is waiting for approval", id.Name()).
			WithHint("on the broker, run: qmesh admin machine approve %s", id.Name())
	case id.Code != nil && id.Leaf == nil:
		return protocol.Errorf(protocol.NotApproved, "%s is waiting for an operator to approve its code", id.Name()).
			WithHint("on the broker, run: qmesh admin code approve %s", id.Code.UserCode)
	case u.state(id) == localapi.Revoked:
		return identity.RevokedError()
	case u.state(id) == localapi.Unenrolled:
		return errUnenrolled()
	}
	return protocol.Errorf(protocol.BrokerUnreachable, "not connected to the broker: %s", cmp.Or(u.fault.cause, "connecting"))
}
