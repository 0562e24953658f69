package identity

import (
	"cmp"
	"slices"
	"time"

	"github.com/qmesh/qmesh/localapi"
)

// Enrolment says where the broker is and how to get in.
type Enrolment struct {
	Brokers   []string // host:port
	Token     string
	Pin       string
	AuthToken string
	// byCode is set by "qmesh up". A config with no token shows no code, since nobody would be there to read it.
	byCode bool
}

// Phase is where the machine stands in its life. Whether it is approved is the broker's to say, on each link.
type Phase int

// The phases, in their order.
const (
	Idle      Phase = iota // it lacks a broker, or a name or a way to enrol
	Enrolling              // it may ask for its first certificate
	Enrolled               // it has a certificate, which may have run out
	Revoked                // only a reset leads on
)

// Snapshot is the identity at one moment. It is immutable.
type Snapshot struct {
	*Credentials

	Code                         *localapi.EnrolmentCode // while one waits for an operator
	RenewalFault, AuthTokenFault error                   // of the last attempt

	configured  Enrolment
	defaultName string
	unnamed     error        // why the config and the host give no name, if so
	former      *Credentials // from before a rename
	renamedAt   time.Time
}

// Phase returns the phase.
func (s *Snapshot) Phase() Phase {
	switch e := s.Enrolment(); {
	case s.stored.Revoked:
		return Revoked
	case len(e.Brokers) == 0:
		return Idle
	case s.Leaf != nil:
		return Enrolled
	case s.Name() != "" && (e.Token != "" || e.byCode):
		return Enrolling
	}
	return Idle
}

// Enrolment merges the config with what "qmesh up" was given.
func (s *Snapshot) Enrolment() Enrolment {
	merged, up := s.configured, s.stored.Up
	if up == nil || len(merged.Brokers) > 0 && !slices.Equal(up.Configured, merged.Brokers) {
		return merged
	}
	return Enrolment{
		Brokers: []string{up.Broker}, Token: cmp.Or(up.Token, merged.Token), Pin: cmp.Or(up.Pin, merged.Pin),
		AuthToken: cmp.Or(up.AuthToken, merged.AuthToken), byCode: true,
	}
}

// Name returns the name in the certificate, or else the one under which the machine would enrol. It is empty if there
// is none, and Unnamed says why.
func (s *Snapshot) Name() string { return cmp.Or(s.Machine.Name, s.stored.Name, s.defaultName) }

// Unnamed returns why the machine has no name, or nil if it has one.
func (s *Snapshot) Unnamed() error {
	if s.Name() != "" {
		return nil
	}
	return s.unnamed
}
