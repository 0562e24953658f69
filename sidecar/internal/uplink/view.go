package uplink

import (
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
)

// View is what the uplink knows at one moment, for a diagnosis.
type View struct {
	Status   localapi.Status
	Identity *identity.Snapshot

	Now        time.Time // by this host's clock
	BrokerTime time.Time // zero without a link
	Skew       string    // says how far the two are apart, if that is notable

	Reading link.Reading // zero without a link
	Detour  dial.Detour

	RenewalFault string
	Cloned       bool // the broker has said that another host has this machine's key
}

// View returns the present one.
func (u *Uplink) View() View {
	u.mu.Lock()
	defer u.mu.Unlock()
	id := u.identity()
	v := View{Status: u.status(id), Identity: id, Now: u.clock().Round(0), RenewalFault: explainRenewal(id.RenewalFault), Cloned: u.fault.cloned}
	if s := u.live(); s != nil {
		v.BrokerTime, v.Cloned = s.brokerTime(), s.standing.Load().Cloned
		v.Reading, v.Detour = s.conn.Reading(), u.dialer.Detour()
		v.Skew = describeSkew(v.Now.Sub(v.BrokerTime))
	}
	return v
}

// Keyring returns the machine's keys, which have no ID before it is enrolled. The error says why it may not write.
func (u *Uplink) Keyring() (identity.Keyring, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	id := u.identity()
	keys, enrolled := id.Keyring()
	switch {
	case !enrolled:
		return keys, errUnenrolled()
	case u.state(id) == localapi.Revoked:
		return keys, identity.RevokedError()
	}
	return keys, nil
}
