package dial

import (
	"errors"
	"net"
	"slices"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

var refusals = []error{
	pki.ErrUnknownRoot, pki.ErrNotBroker, pki.ErrExpired,
	protocol.Conflict, protocol.Busy, protocol.Revoked, protocol.InvalidRequest, protocol.InvalidToken, protocol.InvalidState,
}

// IsRefusal reports whether the other end was reached and has shown who it is, and one side said no.
func IsRefusal(err error) bool {
	return slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) || link.IsCertificateRefusal(err) ||
		ClosedFor(err, link.ReasonRevoked, link.ReasonReplaced, link.ReasonCloned, link.ReasonSuperseded, link.ReasonBusy, link.ReasonIncompatible)
}

// ClosedFor reports whether the other end has closed a link for one of the reasons.
func ClosedFor(err error, reasons ...link.Reason) bool {
	closed, ok := errors.AsType[*link.CloseError](err)
	return ok && closed.Remote && slices.Contains(reasons, closed.Reason)
}

// IsSilence reports whether nothing has come back in time.
func IsSilence(err error) bool {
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
	alert, alerted := errors.AsType[*AlertError](err)
	switch {
	case IsRefusal(err):
		return 5
	case alerted && alert.Root != nil:
		return 4
	case alerted:
		return 3
	case IsStranger(err):
		return 2
	case IsSilence(err):
		return 0
	}
	return 1
}
