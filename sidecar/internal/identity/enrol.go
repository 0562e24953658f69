package identity

import (
	"context"
	"crypto/ecdsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Application is one attempt to get the first certificate, by a token or by a code.
type Application struct {
	keeper    *Keeper
	name      string
	key       *ecdsa.PrivateKey
	enrolment Enrolment
	root      atomic.Pointer[x509.Certificate] // the first that a broker has shown to an applicant with no token
}

// Apply begins an attempt. The key is stored first, so that a retry after any crash is the same machine to the broker.
func (k *Keeper) Apply() (*Application, error) {
	if k.Current().key == nil {
		_, der, err := newKey()
		if err != nil {
			return nil, err
		}
		if err := k.save(func(r *record) { r.Key = der }); err != nil {
			return nil, err
		}
	}
	s := k.Current()
	return &Application{keeper: k, name: s.Name(), key: s.key, enrolment: s.Enrolment()}, nil
}

// Broker returns the one of which a code is asked.
func (a *Application) Broker() string { return a.enrolment.Brokers[0] }

// HasToken reports whether the attempt goes on with ByToken, and not with ByCode.
func (a *Application) HasToken() bool { return a.enrolment.Token != "" }

// TLS returns the config of the connections that carry the attempt.
func (a *Application) TLS() (*tls.Config, error) {
	if a.HasToken() {
		return tokenTLS(a.enrolment.Token)
	}
	return a.codeTLS(), nil
}

// ByToken asks for the certificate, over a link that the token has opened, and stores it.
func (a *Application) ByToken(ctx context.Context, c *Contact) error {
	csr, err := pki.NewCSR(a.name, a.key)
	if err != nil {
		return err
	}
	reply, err := ask[protocol.ProvisionReply](ctx, c.Carry, protocol.MsgProvision, protocol.Provision{Hostname: a.name, CSR: csr})
	if err != nil {
		return err
	}
	roots, err := pki.ParseRoots(reply.Roots)
	if err != nil {
		return fmt.Errorf("the broker sent no root: %w", err)
	}
	return a.accept(reply.Certificate, roots, c.Now())
}

// Rebuffed says why a broker has broken the token's handshake off. The root is that broker's, or nil if it showed none.
func (a *Application) Rebuffed(root *x509.Certificate) error {
	if root != nil && !a.fitsPin(root) {
		return ErrWrongPin
	}
	return ErrWrongToken
}

func (a *Application) fitsPin(root *x509.Certificate) bool {
	return a.enrolment.Pin == "" || pki.Pin(root) == a.enrolment.Pin
}

// accept stores the first certificate, if it is from the pinned root.
func (a *Application) accept(certificate []byte, roots pki.Roots, now time.Time) error {
	pin := a.enrolment.Pin
	if pin != "" {
		if roots = roots.Pinned(pin); len(roots) == 0 {
			return ErrWrongPin
		}
	}
	cert, machine, err := issuedCertificate(certificate, roots, now)
	if errors.Is(err, pki.ErrUnknownRoot) && pin != "" {
		return ErrWrongPin
	}
	if err != nil {
		return err
	}
	err = a.keeper.save(func(r *record) {
		r.Certificate, r.Roots = cert.Raw, pki.EncodeCertificates(roots...)
		if r.Up != nil {
			r.Up.Token = ""
		}
	})
	if err == nil {
		a.keeper.config.Logger.Info("enrolled", "name", machine.Name, "fingerprint", pki.FingerprintOf(cert.Raw).String(), "pin", pki.Pin(roots[0]))
	}
	return err
}
