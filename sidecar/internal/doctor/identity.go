package doctor

import (
	"cmp"
	"crypto/x509"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/dial"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// checkClock goes by the broker's time, or without a link by the certificate that the broker has shown.
func checkClock(view uplink.View, shown *x509.Certificate) localapi.Check {
	const hint = "set the clock, and keep it so: sudo timedatectl set-ntp true"
	switch now := view.Now; {
	case view.Skew != "":
		return fail("clock", view.Skew, hint)
	case !view.BrokerTime.IsZero():
		return pass("clock", "it is %v from the broker's", now.Sub(view.BrokerTime).Abs().Round(time.Second))
	case shown == nil:
		return skip("clock", "the broker was not reached")
	case now.Before(shown.NotBefore) || now.After(shown.NotAfter):
		return fail("clock", "it reads "+now.UTC().Format(time.DateOnly)+", outside the dates of the broker's certificate", hint)
	}
	return pass("clock", "it is within the dates of the broker's certificate")
}

func checkPin(view uplink.View, shown *x509.Certificate) localapi.Check {
	id, status := view.Identity, view.Status
	switch {
	case id.Leaf == nil && status.LastError == identity.ErrWrongPin.Error():
		return fail("pin", status.LastError, "check the broker's address, or get a new join link: qmesh admin token create")
	case status.Code != nil:
		return skip("pin", "the operator who approves the code must see "+status.Code.Pin)
	case id.Leaf == nil:
		return skip("pin", "it is checked at enrolment")
	case shown == nil:
		return skip("pin", "the broker was not reached")
	}
	if err := id.Roots.VerifyBroker(shown, shown.NotAfter); err != nil {
		return fail("pin", "the broker is not from the CA "+pki.Pin(id.Roots[0]), dial.ErrOtherMesh.Advice)
	}
	if pin := id.Enrolment().Pin; pin != "" && len(id.Roots.Pinned(pin)) == 0 {
		return warn("pin", "the configured pin is none of the mesh's roots", "set ca_pin to "+pki.Pin(id.Roots[0])+"; only to leave this mesh for another, run: qmesh reset")
	}
	return pass("pin", "the broker is from the CA %s", pki.Pin(id.Roots[0]))
}

func checkCertificate(view uplink.View) localapi.Check {
	id, status, now := view.Identity, view.Status, cmp.Or(view.BrokerTime, view.Now)
	switch {
	case status.Code != nil:
		return skip("certificate", "it comes with the approval")
	case id.Leaf == nil:
		return fail("certificate", "there is none yet: "+cmp.Or(status.LastError, "provisioning"), "mend the failures above, or run qmesh up with a new join link")
	case view.RenewalFault != "":
		return fail("certificate", view.RenewalFault, "check the free disk space here and on the broker, and run: qmesh renew")
	case now.After(id.Leaf.NotAfter):
		return fail("certificate", "it ran out on "+id.Leaf.NotAfter.Format(time.DateOnly), "let the machine reach the broker, and then approve it again")
	}
	return pass("certificate", "%s, until %s", status.Fingerprint, id.Leaf.NotAfter.Format(time.RFC3339))
}

func checkApproval(view uplink.View) localapi.Check {
	status := view.Status
	switch {
	case status.Code != nil:
		return fail("approval", status.Name+" shows the code "+status.Code.UserCode,
			"have an operator open "+status.Code.VerificationURIComplete+", or run: qmesh admin code approve "+status.Code.UserCode)
	case status.State == localapi.Pending:
		return fail("approval", status.Name+" is waiting for approval", "on the broker, run: qmesh admin machine approve "+status.Name)
	case status.State == localapi.Revoked:
		return fail("approval", status.Name+" is revoked", "to enrol it as a new machine, run: qmesh reset")
	case view.Cloned:
		return fail("approval", "another host has this machine's key", "on the copy, run qmesh reset, and enrol it under its own name")
	case status.State != localapi.Connected:
		return fail("approval", "not connected: "+cmp.Or(status.LastError, string(status.State)), "mend the failures above; the sidecar keeps trying")
	}
	return pass("approval", "%s is connected over %s", status.Name, strings.ToUpper(status.Transport))
}
