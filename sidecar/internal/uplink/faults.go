package uplink

import (
	"errors"
	"syscall"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
)

// linkFault is why the last attempt to connect has failed, as the status shows it. The zero value is none.
type linkFault struct {
	cause   string
	refused bool // it needs a person
	cloned  bool // it is the broker's word that another host has this identity
}

func faultOf(err error) linkFault {
	return linkFault{
		cause:   explain(err),
		refused: dial.IsRefusal(err) && !errors.Is(err, protocol.Busy) && !dial.ClosedFor(err, link.ReasonBusy),
		cloned:  dial.ClosedFor(err, link.ReasonCloned, link.ReasonReplaced, link.ReasonSuperseded),
	}
}

func isRevocation(err error) bool {
	return dial.ClosedFor(err, link.ReasonRevoked) || errors.Is(err, protocol.Revoked)
}

// explain says what an error most likely means, and what to do. Of nil it says nothing.
func explain(err error) string {
	if expired, ok := errors.AsType[identity.ClockError](err); ok {
		return expired.Error() // without the transport's words around it
	}
	switch {
	case err == nil:
		return ""
	case isRevocation(err):
		return "this machine is revoked; to enrol it as a new one, run: qmesh reset"
	case dial.ClosedFor(err, link.ReasonCloned, link.ReasonReplaced):
		return "another host is connected with this machine's key, so one is a clone; on the copy, run: qmesh reset"
	case dial.ClosedFor(err, link.ReasonSuperseded):
		return "a later certificate of this machine is in use, so this disk is a clone or an old copy; put the current disk " +
			"back, or to enrol this one as a new machine, run: qmesh reset"
	case link.IsCertificateRefusal(err):
		return "the broker refused this machine's certificate; its audit log has the reason: qmesh admin audit"
	case dial.IsSilence(err) || errors.Is(err, syscall.ECONNREFUSED):
		return err.Error() + "; check that the broker runs, and that its port is open for UDP or TCP"
	}
	return err.Error()
}

func explainRenewal(err error) string   { return explainAs("cannot renew the certificate: ", err) }
func explainAuthToken(err error) string { return explainAs("cannot redeem the auth token: ", err) }

func explainAs(failure string, err error) string {
	if err == nil {
		return ""
	}
	return failure + explain(err)
}

// asMeshError gives a fault of the link the code that an app knows it by.
func asMeshError(err error) error {
	if _, coded := errors.AsType[*protocol.Error](err); err == nil || coded {
		return err
	}
	if errors.Is(err, identity.ErrWrongToken) {
		return protocol.Errorf(protocol.InvalidToken, "%v", err)
	}
	return protocol.Errorf(protocol.BrokerUnreachable, "%s", explain(err))
}

func errUnenrolled() error {
	return protocol.Errorf(protocol.BrokerUnreachable, "this machine is not enrolled").WithHint("run: qmesh up JOIN-LINK, or for a code: qmesh up BROKER")
}
