package identity

import (
	"cmp"
	"strings"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Join is what "qmesh up" was given, once it is known to make sense.
type Join struct {
	up   upRecord
	name string // empty to leave it as it is
}

// Broker returns the address to join.
func (j Join) Broker() string { return j.up.Broker }

// CheckUp returns why the machine cannot do as "qmesh up" asks, or else what to give to Keeper.Join.
func (s *Snapshot) CheckUp(up localapi.Up) (j Join, err error) {
	if j.up, err = parseUp(up); err != nil {
		return j, err
	}
	if up.Name != "" {
		if j.name, err = protocol.MachineName(strings.TrimSpace(up.Name)); err != nil {
			return j, err
		}
	}
	switch {
	case j.name == "" && s.Name() == "":
		return j, s.unnamed
	case s.stored.Revoked:
		return j, RevokedError()
	case s.Leaf != nil && j.up.Pin != "" && len(s.Roots.Pinned(j.up.Pin)) == 0:
		return j, protocol.Errorf(protocol.Conflict, "this machine is enrolled in a mesh with another CA").
			WithHint("check the join link; only to leave that mesh, and lose this machine's logs and secrets, run: qmesh reset")
	}
	return j, s.checkName(j.name)
}

// Join stores where and how to enrol. A machine that is enrolled takes only the address, the pin and the auth token.
func (k *Keeper) Join(j Join) error {
	s := k.Current()
	if err := s.checkName(j.name); err != nil { // an enrolment may have come between
		return err
	}
	j.up.Configured = s.configured.Brokers
	return k.save(func(r *record) {
		if r.Certificate != nil {
			j.up.Token = ""
		} else {
			r.Name = cmp.Or(j.name, r.Name)
		}
		r.Up = &j.up
	})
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
