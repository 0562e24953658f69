package uplink

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

// faults are the latest causes of what is wrong, as the status shows them.
type faults struct {
	link, renewal, authToken string
	refused                  bool // the link's fault needs a person
}

// expiredError says that the broker's certificate has run out by this host's clock, which is the likelier to be wrong.
type expiredError struct{ now time.Time }

func (e expiredError) Error() string {
	return fmt.Sprintf("this machine's clock reads %s, by which the broker's certificate has expired; set the clock", e.now.UTC().Format(time.DateOnly))
}

func (expiredError) Unwrap() error { return pki.ErrExpired }

// isRefusal reports whether a broker was reached, and one side said no.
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
	if closed, ok := errors.AsType[*link.CloseError](err); ok {
		return closed.Reason == link.ReasonSilent
	}
	timeout, ok := errors.AsType[net.Error](err)
	return ok && timeout.Timeout()
}

// telling returns the error that says more: a refusal over a fault, and a fault over silence.
func telling(a, b error) error {
	if a == nil || !isRefusal(a) && (isRefusal(b) || isSilence(a)) {
		return b
	}
	return a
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
		return "a later certificate of this machine is in use, so this disk is a clone or an old copy; run: qmesh reset"
	case errors.Is(err, pki.ErrUnknownRoot):
		return "the broker's certificate is from a CA that this machine does not trust; if the broker was rebuilt, " +
			"restore its backup, or run qmesh reset here and enrol again"
	case errors.Is(err, pki.ErrNotBroker):
		return "the host at the broker's address is part of this mesh, but is no broker"
	case link.IsCertificateRefusal(err):
		return "the broker refused this machine's certificate; its audit log has the reason: qmesh admin audit"
	case isSilence(err):
		return err.Error() + "; check that the broker runs, and that its port is open for UDP or TCP"
	}
	return err.Error()
}
