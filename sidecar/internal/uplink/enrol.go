package uplink

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	// expiryMargin covers the error in this side's idea of the broker's clock.
	expiryMargin = 250 * time.Millisecond
	// maxJitter is the part of a certificate's last third over which renewals spread.
	maxJitter = 0.1
)

var (
	errWrongToken = errors.New("the broker refused the provisioning token: it is wrong, revoked or expired; " +
		"on the broker, make a join link with: qmesh admin token create")
	errWrongPin = errors.New("the broker's CA does not match the pin, so it is not the broker that the join link came from")
)

// provision gets the first certificate. The key is stored first, so that a retry after any crash finds the same record.
func (u *Uplink) provision(ctx context.Context) error {
	if u.identity().key == nil {
		_, der, err := newKey()
		if err != nil {
			return err
		}
		if err := u.save(func(r *record) { r.Key = der }); err != nil {
			return err
		}
	}
	id, settings := u.snapshot()
	if settings.Token == "" {
		return u.enrolByCode(ctx, id, settings)
	}
	reply, now, err := u.askForCertificate(ctx, id, settings)
	switch alert, alerted := errors.AsType[*alertError](err); {
	case alerted && alert.root != nil && settings.Pin != "" && pki.Pin(alert.root) != settings.Pin:
		return errWrongPin
	case alerted || link.IsCertificateRefusal(err):
		return errWrongToken
	case err != nil:
		return err
	}
	return u.accept(reply, settings.Pin, now)
}

// accept stores the first certificate, if it is from the pinned root.
func (u *Uplink) accept(reply protocol.ProvisionReply, pin string, now time.Time) error {
	roots, err := pki.ParseRoots(reply.Roots)
	if err != nil {
		return fmt.Errorf("the broker sent no root: %w", err)
	}
	if pin != "" {
		if roots = roots.Pinned(pin); len(roots) == 0 {
			return errWrongPin
		}
	}
	cert, machine, err := issuedCertificate(reply.Certificate, roots, now)
	if errors.Is(err, pki.ErrUnknownRoot) && pin != "" {
		return errWrongPin
	}
	if err != nil {
		return err
	}
	err = u.save(func(r *record) {
		r.Certificate, r.Roots = cert.Raw, pki.EncodeCertificates(roots...)
		if r.Up != nil {
			r.Up.Token = ""
		}
	})
	if err == nil {
		u.change(func() { u.faults.link = "" })
		u.config.Logger.Info("enrolled", "name", machine.Name, "fingerprint", pki.FingerprintOf(cert.Raw).String(), "pin", pki.Pin(roots[0]))
	}
	return err
}

// askForCertificate also returns the broker's time.
func (u *Uplink) askForCertificate(ctx context.Context, id *identity, settings Enrolment) (reply protocol.ProvisionReply, now time.Time, err error) {
	csr, err := pki.NewCSR(u.firstName(id), id.key)
	if err != nil {
		return reply, now, err
	}
	config, err := provisioningTLS(settings.Token)
	if err != nil {
		return reply, now, err
	}
	s, err := u.open(ctx, settings.Brokers, config, search{only: u.config.Transport})
	if err != nil {
		return reply, now, err
	}
	defer s.conn.Close(link.ReasonDone, "provisioned")
	reply, err = Ask[protocol.ProvisionReply](ctx, s, protocol.MsgProvision, protocol.Provision{Hostname: u.firstName(id), CSR: csr})
	return reply, s.brokerTime(), err
}

// provisioningTLS dates the client's certificate by the broker's, so that a wrong clock here does not matter.
func provisioningTLS(token string) (*tls.Config, error) {
	key := pki.DeriveTokenKey(token)
	ca, err := key.CA()
	if err != nil {
		return nil, err
	}
	var brokerTime atomic.Int64
	config := clientTLS(func(state tls.ConnectionState) error {
		leaf := state.PeerCertificates[0]
		brokerTime.Store(pki.IssuedAt(leaf).Unix())
		if ca.VerifyServer(leaf) != nil { // a broker shows the token's certificate or none
			return strangerShowing(leaf)
		}
		return nil
	}, func() (*tls.Certificate, error) { return ca.ClientCertificate(time.Unix(brokerTime.Load(), 0)) })
	config.ServerName = key.ServerName
	return config, nil
}

func clientTLS(verify func(tls.ConnectionState) error, certificate func() (*tls.Certificate, error)) *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		NextProtos:           []string{protocol.ALPNQmesh},
		InsecureSkipVerify:   true, //nolint:gosec // verify takes the place of the check by host name
		VerifyConnection:     verify,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return certificate() },
	}
}

// connect opens a link with the stored certificate.
func (u *Uplink) connect(ctx context.Context, how search) (*Session, error) {
	id, settings := u.snapshot()
	config := clientTLS(
		func(state tls.ConnectionState) error {
			leaf, now := state.PeerCertificates[0], u.clock()
			switch err := id.roots.VerifyBroker(leaf, now); {
			case err == nil:
				return nil
			case !claimsBroker(leaf):
				return strangerShowing(leaf)
			case errors.Is(err, pki.ErrExpired):
				return expiredError{now}
			}
			return errOtherMesh
		},
		func() (*tls.Certificate, error) { return id.certificate(), nil },
	)
	return u.open(ctx, settings.Brokers, config, how)
}

// learn stores what a new link has shown: the broker's address, and its list of roots.
func (u *Uplink) learn(s *Session) {
	id := u.identity()
	good, roots := lastGood{Broker: s.broker, Address: s.conn.RemoteAddr().String(), Clustered: s.terms.Clustered}, id.Roots
	// A list that would not accept this very broker could only lock the machine out.
	if listed, err := pki.ParseRoots(s.terms.Roots); err == nil && listed.VerifyBroker(s.conn.TLS().PeerCertificates[0], u.clock()) == nil {
		roots = pki.EncodeCertificates(listed...)
	}
	if good == id.LastGood && bytes.Equal(roots, id.Roots) {
		return
	}
	if err := u.save(func(r *record) { r.LastGood, r.Roots = good, roots }); err != nil {
		u.config.Logger.Error("cannot store the broker's address and roots", "error", err)
	}
}

// renewCertificate stores a new key only together with its certificate. Until that has been used the old one works,
// so a crash at any point leaves a pair that can renew.
func (u *Uplink) renewCertificate(ctx context.Context, s *Session) error {
	// A certificate that cannot be stored would only hide from the broker when the one in use ends.
	if err := u.config.State.Probe(); err != nil {
		return err
	}
	id := u.identity()
	key, der, err := newKey()
	if err != nil {
		return err
	}
	csr, err := pki.NewCSR(id.machine.Name, key)
	if err != nil {
		return err
	}
	reply, err := Ask[protocol.RenewReply](ctx, s, protocol.MsgRenew, protocol.Renew{CSR: csr})
	if err != nil {
		return err
	}
	cert, machine, err := issuedCertificate(reply.Certificate, id.roots, s.brokerTime())
	if err != nil {
		return err
	}
	if machine.ID != id.machine.ID {
		return errors.New("the broker sent a certificate for another machine")
	}
	if err := u.save(func(r *record) { r.Key, r.Certificate = der, cert.Raw }); err != nil {
		return err
	}
	u.config.Logger.Info("renewed the certificate", "fingerprint", pki.FingerprintOf(cert.Raw).String(), "expires", cert.NotAfter)
	if machine.Name != id.machine.Name {
		u.noteRename(s, id)
		_ = u.sendDevices(ctx, s, s.state()) // with its card, so that readers find that by the time the name counts; the next link repeats it
	}
	return nil
}
