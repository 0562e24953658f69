package uplink

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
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

// state runs under the lock.
func (u *Uplink) state() localapi.State {
	switch s := u.live(); {
	case u.id.Revoked || u.current != nil && isRevocation(context.Cause(u.current.conn.Context())):
		return localapi.Revoked
	case s != nil && s.ready && s.state() == protocol.StateConnected:
		return localapi.Connected
	case s != nil && s.ready:
		return localapi.Pending
	case !u.canConnect():
		return localapi.Unenrolled
	case u.id.leaf == nil:
		return localapi.Provisioning
	}
	return localapi.Connecting
}

// Status implements server.Identity.
func (u *Uplink) Status() localapi.Status {
	u.mu.Lock()
	defer u.mu.Unlock()
	status := localapi.Status{Name: u.firstName(u.id), State: u.state(), Roles: []string{}, Version: u.config.Version, LastError: u.lastError()}
	if brokers := u.settings().Brokers; len(brokers) > 0 {
		status.Broker = brokers[0]
	}
	status.Code, status.Labels, status.Selectors = u.code, protocol.Labels{}, true
	maps.Copy(status.Labels, u.labels)
	if u.id.leaf != nil {
		leaf := u.id.leaf
		status.Code, status.Pin = nil, pki.Pin(u.id.roots[0])
		status.Name, status.ID = u.id.machine.Name, u.id.machine.ID
		status.Fingerprint, status.ExpiresAt = pki.FingerprintOf(leaf.Raw).String(), &leaf.NotAfter
	}
	if s := u.live(); s != nil {
		standing := s.standing.Load()
		status.Name = cmp.Or(standing.Name, status.Name) // a new one counts once the broker has seen it
		status.Broker, status.Transport = s.broker, string(s.conn.Transport())
		status.Roles, status.AdminUntil = append(status.Roles, standing.Roles...), standing.Until
	} else {
		status.Refused = u.faults.refused && u.faults.link != ""
	}
	return status
}

// lastError runs under the lock.
func (u *Uplink) lastError() string {
	s := u.live()
	switch {
	case u.state() == localapi.Revoked:
		return explain(errRevoked())
	case u.id.leaf == nil && u.firstName(u.id) == "":
		return explain(u.unnamed)
	case u.state() == localapi.Unenrolled && u.faults.link == "" && len(u.settings().Brokers) > 0:
		return "there is no provisioning token; run qmesh up with a join link, or with the broker's address for a code"
	case s == nil:
		return u.faults.link
	case s.standing.Load().Cloned:
		return "another host has shown this machine's key, so one is a clone; on the copy, run: qmesh reset"
	}
	return cmp.Or(u.faults.renewal, u.faults.authToken, describeSkew(u.clock().Round(0).Sub(s.brokerTime())))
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
	if err := u.obstacle(); err != nil || u.state() == localapi.Connected {
		return err
	}
	return protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is connecting")
}

// obstacle returns why no call can be made now, or nil. The caller holds the lock.
func (u *Uplink) obstacle() error {
	switch s := u.live(); {
	case u.stopping:
		return protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is stopping").WithHint("try again shortly")
	case s != nil && s.state() == protocol.StateConnected:
		return nil
	case s != nil:
		return protocol.Errorf(protocol.NotApproved, "%s is waiting for approval", u.id.machine.Name).
			WithHint("on the broker, run: qmesh admin machine approve %s", u.id.machine.Name)
	case u.code != nil && u.id.leaf == nil:
		return protocol.Errorf(protocol.NotApproved, "%s is waiting for an operator to approve its code", u.firstName(u.id)).
			WithHint("on the broker, run: qmesh admin code approve %s", u.code.UserCode)
	case u.state() == localapi.Revoked:
		return errRevoked()
	case u.state() == localapi.Unenrolled:
		return errUnenrolled()
	}
	return protocol.Errorf(protocol.BrokerUnreachable, "not connected to the broker: %s", cmp.Or(u.faults.link, "connecting"))
}

func errUnenrolled() error {
	return protocol.Errorf(protocol.BrokerUnreachable, "this machine is not enrolled").WithHint("run: qmesh up JOIN-LINK, or for a code: qmesh up BROKER")
}

func errRevoked() error { return protocol.Errorf(protocol.Revoked, "this machine is revoked") }
