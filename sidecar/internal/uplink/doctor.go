package uplink

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

// probeTimeout bounds each probe of the network.
const probeTimeout = 3 * time.Second

func pass(name, format string, args ...any) localapi.Check {
	return localapi.Check{Name: name, Verdict: localapi.Pass, Detail: fmt.Sprintf(format, args...)}
}

func fault(name, detail, hint string) localapi.Check {
	return localapi.Check{Name: name, Verdict: localapi.Fail, Detail: detail, Hint: hint}
}

func skip(name, why string) localapi.Check {
	return localapi.Check{Name: name, Verdict: localapi.Skipped, Detail: why}
}

// Diagnose checks the way to the broker. Its handshakes say no hello, so they disturb no link.
func (u *Uplink) Diagnose(ctx context.Context) []localapi.Check {
	id, settings := u.snapshot()
	status := u.Status()
	if len(settings.Brokers) == 0 {
		return []localapi.Check{fault("enrolment", "no broker is set", "run: qmesh up BROKER, or: qmesh up JOIN-LINK")}
	}
	checks, shown := u.diagnoseNetwork(ctx, id, status)
	return append(checks,
		u.diagnoseClock(shown), diagnosePin(id, settings, status, shown), u.diagnoseCertificate(id, status), diagnoseApproval(status, u.isClone()))
}

// diagnoseNetwork also returns the certificate that the broker showed, if it was reached.
func (u *Uplink) diagnoseNetwork(ctx context.Context, id *identity, status localapi.Status) ([]localapi.Check, *x509.Certificate) {
	name, port, _ := net.SplitHostPort(status.Broker)
	addresses, err := newResolver(u.config.Nameserver).lookUp(ctx, status.Broker, lastGood{})
	dns := pass("dns", "%s is %v", name, addresses)
	if err != nil {
		dns = fault("dns", err.Error(), "check the name and the resolver, or set nameserver in the sidecar's config")
		last, bad := netip.ParseAddrPort(id.LastGood.Address)
		if bad != nil || id.LastGood.Broker != status.Broker {
			return []localapi.Check{dns, skip("udp", "there is no address"), skip("tcp", "there is no address")}, nil
		}
		addresses = []netip.AddrPort{last}
	}
	var shown atomic.Pointer[x509.Certificate]
	checks := []localapi.Check{dns, {Name: "udp"}, {Name: "tcp"}}
	var probes sync.WaitGroup
	for i, transport := range []link.Transport{link.QUIC, link.TCP} {
		probes.Go(func() {
			check := &checks[i+1]
			leaf, err := probe(ctx, u.config, name, addresses, transport)
			*check = pass(check.Name, "the broker answers on port %s", port)
			if leaf != nil {
				shown.Store(leaf)
				return
			}
			if stranger, ok := errors.AsType[*strangerError](err); ok {
				*check = fault(check.Name, stranger.finding, stranger.advice)
				return
			}
			if errors.Is(err, errHungUp) {
				*check = fault(check.Name, err.Error(), "look at the broker's log, and at any proxy before it")
				return
			}
			if isSilence(err) {
				err = fmt.Errorf("no answer within %v", probeTimeout)
			}
			*check = fault(check.Name, err.Error(),
				fmt.Sprintf("check that the broker runs, and open %s port %s to it in every firewall on the way", strings.ToUpper(check.Name), port))
		})
	}
	probes.Wait()
	for i, transport := range []link.Transport{link.QUIC, link.TCP} {
		if check := &checks[i+1]; check.Verdict == localapi.Fail && shown.Load() != nil && u.config.Transport != transport {
			check.Verdict = localapi.Warning // the other transport serves
		}
	}
	return checks, shown.Load()
}

// probe gives up the handshake as soon as it has seen a broker's certificate, of whichever mesh.
func probe(ctx context.Context, settings Config, host string, addresses []netip.AddrPort, transport link.Transport) (*x509.Certificate, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var shown atomic.Pointer[x509.Certificate]
	config := clientTLS(func(state tls.ConnectionState) error {
		leaf := state.PeerCertificates[0]
		if !claimsBroker(leaf) {
			return strangerShowing(leaf)
		}
		shown.Store(leaf)
		cancel()
		return errOnlyAProbe
	}, nil)
	config.ServerName = host
	_, err := new(newDialer(settings)).race(ctx, host, addresses, config, search{only: transport})
	return shown.Load(), err
}

func (u *Uplink) diagnoseClock(shown *x509.Certificate) localapi.Check {
	const hint = "set the clock, and keep it so: sudo timedatectl set-ntp true"
	u.mu.Lock()
	s := u.live()
	u.mu.Unlock()
	switch now := u.clock().Round(0); {
	case s != nil && describeSkew(now.Sub(s.brokerTime())) != "":
		return fault("clock", describeSkew(now.Sub(s.brokerTime())), hint)
	case s != nil:
		return pass("clock", "it is %v from the broker's", now.Sub(s.brokerTime()).Abs().Round(time.Second))
	case shown == nil:
		return skip("clock", "the broker was not reached")
	case now.Before(shown.NotBefore) || now.After(shown.NotAfter):
		return fault("clock", "it reads "+now.UTC().Format(time.DateOnly)+", outside the dates of the broker's certificate", hint)
	}
	return pass("clock", "it is within the dates of the broker's certificate")
}

func diagnosePin(id *identity, settings Enrolment, status localapi.Status, shown *x509.Certificate) localapi.Check {
	switch {
	case id.leaf == nil && status.LastError == errWrongPin.Error():
		return fault("pin", status.LastError, "check the broker's address, or get a new join link: qmesh admin token create")
	case status.Code != nil:
		return skip("pin", "the operator who approves the code must see "+status.Code.Pin)
	case id.leaf == nil:
		return skip("pin", "it is checked at enrolment")
	case shown == nil:
		return skip("pin", "the broker was not reached")
	}
	if err := id.roots.VerifyBroker(shown, shown.NotAfter); err != nil {
		return fault("pin", "the broker is not from the CA "+pki.Pin(id.roots[0]), errOtherMesh.advice)
	}
	if settings.Pin != "" && len(id.roots.Pinned(settings.Pin)) == 0 {
		check := fault("pin", "the configured pin is none of the mesh's roots", "set ca_pin to "+pki.Pin(id.roots[0])+"; only to leave this mesh for another, run: qmesh reset")
		check.Verdict = localapi.Warning
		return check
	}
	return pass("pin", "the broker is from the CA %s", pki.Pin(id.roots[0]))
}

func (u *Uplink) diagnoseCertificate(id *identity, status localapi.Status) localapi.Check {
	u.mu.Lock()
	renewal, now := u.faults.renewal, time.Now()
	if s := u.live(); s != nil {
		now = s.brokerTime()
	}
	u.mu.Unlock()
	switch {
	case status.Code != nil:
		return skip("certificate", "it comes with the approval")
	case id.leaf == nil:
		return fault("certificate", "there is none yet: "+cmp.Or(status.LastError, "provisioning"), "mend the failures above, or run qmesh up with a new join link")
	case renewal != "":
		return fault("certificate", renewal, "check the free disk space here and on the broker, and run: qmesh renew")
	case now.After(id.leaf.NotAfter):
		return fault("certificate", "it ran out on "+id.leaf.NotAfter.Format(time.DateOnly), "let the machine reach the broker, and then approve it again")
	}
	return pass("certificate", "%s, until %s", status.Fingerprint, id.leaf.NotAfter.Format(time.RFC3339))
}

// isClone reports whether the broker has said that another host has this machine's key.
func (u *Uplink) isClone() bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if s := u.live(); s != nil {
		return s.standing.Load().Cloned
	}
	return u.faults.cloned
}

func diagnoseApproval(status localapi.Status, cloned bool) localapi.Check {
	switch {
	case status.Code != nil:
		return fault("approval", status.Name+" shows the code "+status.Code.UserCode,
			"have an operator open "+status.Code.VerificationURIComplete+", or run: qmesh admin code approve "+status.Code.UserCode)
	case status.State == localapi.Pending:
		return fault("approval", status.Name+" is waiting for approval", "on the broker, run: qmesh admin machine approve "+status.Name)
	case status.State == localapi.Revoked:
		return fault("approval", status.Name+" is revoked", "to enrol it as a new machine, run: qmesh reset")
	case cloned:
		return fault("approval", "another host has this machine's key", "on the copy, run qmesh reset, and enrol it under its own name")
	case status.State != localapi.Connected:
		return fault("approval", "not connected: "+cmp.Or(status.LastError, string(status.State)), "mend the failures above; the sidecar keeps trying")
	}
	return pass("approval", "%s is connected over %s", status.Name, strings.ToUpper(status.Transport))
}
