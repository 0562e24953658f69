package identity

import (
	"fmt"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// refusal is a no that has words of its own, and counts as one of the errors that the whole mesh knows.
type refusal struct {
	text string
	kind error
}

func (r *refusal) Error() string { return r.text }
func (r *refusal) Unwrap() error { return r.kind }

// The ways in which an enrolment is refused.
var (
	ErrWrongToken error = &refusal{"the broker refused the provisioning token: it is wrong, revoked or expired; " +
		"on the broker, make a join link with: qmesh admin token create", protocol.InvalidToken}
	ErrWrongPin error = &refusal{"the broker's CA does not match the pin, so it is not the broker that the join link came from", pki.ErrUnknownRoot}
	// errCodeEnded stops the enrolment until the next "qmesh up".
	errCodeEnded error = &refusal{"to try again, run: qmesh up", protocol.InvalidState}
)

// ClockError says that the broker's certificate has run out by this host's clock, which is the likelier to be wrong.
type ClockError struct{ now time.Time }

func (e ClockError) Error() string {
	return fmt.Sprintf("this machine's clock reads %s, by which the broker's certificate has expired; set the clock", e.now.UTC().Format(time.DateOnly))
}

func (ClockError) Unwrap() error { return pki.ErrExpired }

// RevokedError returns what a revoked machine answers with.
func RevokedError() error { return protocol.Errorf(protocol.Revoked, "this machine is revoked") }
