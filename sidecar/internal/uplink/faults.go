package uplink

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

// faults are the latest causes of what is wrong, as the status shows them.
type faults struct {
	link, renewal, authToken string
	refused                  bool // the link's fault needs a person
	cloned                   bool // the link's fault is the broker's word that another host has this identity
}

// expiredError says that the broker's certificate has run out by this host's clock, which is the likelier to be wrong.
type expiredError struct{ now time.Time }

func (e expiredError) Error() string {
	return fmt.Sprintf("this machine's clock reads %s, by which the broker's certificate has expired; set the clock", e.now.UTC().Format(time.DateOnly))
}

func (expiredError) Unwrap() error { return pki.ErrExpired }

// isRefusal reports whether a broker was reached and has shown who it is, and one side said no.
func isRefusal(err error) bool {
	for _, refusal := range []error{
		errWrongToken, errWrongPin, errCodeEnded, protocol.Conflict, pki.ErrUnknownRoot, pki.ErrNotBroker, pki.ErrExpired,
		protocol.Busy, protocol.Revoked, protocol.InvalidRequest, protocol.InvalidToken, protocol.InvalidState,
	} {
		if errors.Is(err, refusal) {
			return true
		}
	}
	return link.IsCertificateRefusal(err) ||
		closedFor(err, link.ReasonRevoked, link.ReasonReplaced, link.ReasonCloned, link.ReasonSuperseded, link.ReasonBusy, link.ReasonIncompatible)
}

func isSilence(err error) bool {
	if errors.Is(err, errNoUDP) {
		return true
	}
	if closed, ok := errors.AsType[*link.CloseError](err); ok {
		return closed.Reason == link.ReasonSilent
	}
	timeout, ok := errors.AsType[net.Error](err)
	return ok && timeout.Timeout()
}

// telling returns the error that says more. The first may be nil.
func telling(a, b error) error {
	if a == nil || weight(b) > weight(a) {
		return b
	}
	return a
}

// weight rises with how much is known of who is at the other end.
func weight(err error) int {
	alert, alerted := errors.AsType[*alertError](err)
	switch {
	case isRefusal(err):
		return 5
	case alerted && alert.root != nil:
		return 4
	case alerted:
		return 3
	case isStranger(err):
		return 2
	case isSilence(err):
		return 0
	}
	return 1
}

// explain says what an error most likely means, and what to do.
func explain(err error) string {
	if expired, ok := errors.AsType[expiredError](err); ok {
		return expired.Error() // without the transport's words around it
	}
	switch {
	case isRevocation(err):
		return "this machine is revoked; to enrol it as a new one, run: qmesh reset"
	case closedFor(err, link.ReasonCloned, link.ReasonReplaced):
		return "another host is connected with this machine's key, so one is a clone; on the copy, run: qmesh reset"
	case closedFor(err, link.ReasonSuperseded):
		return "a later certificate of this machine is in use, so this disk is a clone or an old copy; put the current disk " +
			"back, or to enrol this one as a new machine, run: qmesh reset"
	case link.IsCertificateRefusal(err):
		return "the broker refused this machine's certificate; its audit log has the reason: qmesh admin audit"
	case isSilence(err) || errors.Is(err, syscall.ECONNREFUSED):
		return err.Error() + "; check that the broker runs, and that its port is open for UDP or TCP"
	}
	return err.Error()
}
