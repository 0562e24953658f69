package dial

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	maxSubject = 200

	strangerAdvice = "if this network has a captive portal, sign in to it; else check the address and its DNS record, " +
		"and that any proxy before the broker passes TCP through and does not end TLS"
)

// StrangerError says that what answers is not known to be this mesh's broker. Whatever it said is no refusal.
type StrangerError struct{ Finding, Advice string }

func (e *StrangerError) Error() string { return e.Finding + "; " + e.Advice }

var (
	// ErrOtherMesh is a broker under an unknown root. Nothing here can tell a rebuilt broker from another mesh's, so the
	// step that destroys data is the last one.
	ErrOtherMesh = &StrangerError{
		"a broker answers whose certificate is from a CA that this machine does not trust",
		"check the address and its DNS record; if the broker was rebuilt, restore its backup; only if its operator " +
			"confirms that there is none, run qmesh reset, which deletes this machine's identity, logs and secrets, and enrol again",
	}
	errProxyHeader = &StrangerError{
		"a proxy before the broker sends a PROXY protocol header, which the broker does not take", "turn that off in the proxy",
	}
)

func notABroker(how string, args ...any) *StrangerError {
	return &StrangerError{"something that is not a broker answers, " + fmt.Sprintf(how, args...), strangerAdvice}
}

// strangerShowing names a server by its certificate, in which anyone may have written anything.
func strangerShowing(leaf *x509.Certificate) *StrangerError {
	subject := leaf.Subject.String()
	if subject == "" && len(leaf.DNSNames) > 0 {
		subject = leaf.DNSNames[0]
	}
	return notABroker("with a certificate for %q", protocol.Clip(subject, maxSubject))
}

// asStranger names the server whose certificate a tls.Config has refused.
func asStranger(err error) error {
	switch refused, is := errors.AsType[*tls.CertificateVerificationError](err); {
	case !is:
		return err
	case errors.Is(refused.Err, pki.ErrUnknownRoot):
		return ErrOtherMesh
	default:
		return strangerShowing(refused.UnverifiedCertificates[0])
	}
}

// IsStranger reports whether something has answered in the broker's place.
func IsStranger(err error) bool {
	_, is := errors.AsType[*StrangerError](err)
	return is
}

// claimsBroker reports whether a certificate is a broker's of some mesh, by its own word.
func claimsBroker(leaf *x509.Certificate) bool {
	return pki.Roots{leaf}.VerifyBroker(leaf, time.Time{}) == nil
}

// AlertError says that a broker broke a handshake off before it had shown who it is, as it does for a token that it does
// not know.
type AlertError struct {
	alert string
	Root  *x509.Certificate // of its chain, if it showed one when asked
}

func (e *AlertError) Error() string { return "the broker broke the handshake off: " + e.alert }

// ErrHungUp is a TCP connection that was closed before the handshake had an answer.
var ErrHungUp = errors.New("the port is open, but the connection was closed unanswered; the broker is stopping or " +
	"overloaded, or a proxy before it cannot reach it or sends a PROXY protocol header")
