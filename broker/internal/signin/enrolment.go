package signin

import (
	"context"
	"crypto/x509"
	"errors"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	// MsgApproveCode is the admin message that lets a machine in by its code.
	MsgApproveCode = "admin/code/approve"

	registrationLifetime = 2 * time.Minute
)

var errBadRegistration = oauth.InvalidGrant.With("the registration code is wrong, used or expired, or the CSR is for another key")

// Machine is what one that asks for a code says of itself.
type Machine struct {
	Name     string `cbor:"1,keyasint"`
	KeyHash  string `cbor:"2,keyasint"`
	Platform string `cbor:"3,keyasint,omitempty"`
	Model    string `cbor:"4,keyasint,omitempty"`
	Version  string `cbor:"5,keyasint,omitempty"`
}

// NewMachine checks it. The key is a SubjectPublicKeyInfo in base64.
func NewMachine(name, publicKey, platform, model, version string) (*Machine, error) {
	name, err := protocol.MachineName(name)
	if err != nil {
		return nil, err
	}
	key, err := pki.ParseMachineKey(decodeBase64(publicKey))
	if err != nil {
		return nil, protocol.Errorf(protocol.InvalidRequest, `"public_key": %v`, err)
	}
	clip := func(text string) string { return protocol.Clip(text, protocol.MaxMessageLength) }
	return &Machine{name, pki.KeyHash(key), clip(platform), clip(model), clip(version)}, nil
}

func (m *Machine) admissionID() string  { return nameFor(m.Name + "/" + m.KeyHash) }
func (m *Machine) admissionKey() string { return admissionPrefix + m.admissionID() }

// admission is an operator's yes to one name and key. It outlives the codes, so that a machine whose reply was lost can
// start again with no second approval. That is of use only to the holder of the key.
type admission struct {
	lapse
	Machine Machine            `cbor:"2,keyasint"`
	Terms   registry.Admission `cbor:"3,keyasint"`
	// The registration code that may be spent, if any.
	Code       digest    `cbor:"4,keyasint,omitzero"`
	CodeEndsAt time.Time `cbor:"5,keyasint,omitzero"`
}

func (s *Service) applicant(g grant, code string) localapi.Applicant {
	m := g.Machine
	return localapi.Applicant{
		Code: code, Name: m.Name, Address: g.Address, Platform: m.Platform, Model: m.Model, Version: m.Version, Pin: s.Pin,
		Holder: s.Registry.Rival(m.Name, m.KeyHash), ExpiresAt: g.EndsAt.UTC().Truncate(time.Second),
	}
}

// Applicant returns the machine that shows a code.
func (s *Service) Applicant(ctx context.Context, actor registry.Actor, typed string) (applicant localapi.Applicant, err error) {
	err = s.withCode(ctx, actor.Subject, typed, true, func(e *edit[grant], code string) error {
		applicant, e.keep = s.applicant(e.record, code), true
		return nil
	})
	return applicant, err
}

// ApproveCode lets it register.
func (s *Service) ApproveCode(ctx context.Context, actor registry.Actor, typed string, order localapi.Admission) (applicant localapi.Applicant, err error) {
	err = s.withCode(ctx, actor.Subject, typed, true, func(e *edit[grant], code string) error {
		m := e.record.Machine
		terms, err := s.Registry.Terms(actor, m.Name, m.KeyHash, registry.Approval{Roles: order.Roles, Labels: order.Labels, Replace: order.Replace})
		terms.Platform, terms.Model = m.Platform, m.Model
		applicant, e.record.State = s.applicant(e.record, code), grantApproved
		e.also = []store.Change{store.Put(m.admissionKey(), admission{lapse: lapseIn(s.CodeLifetime), Machine: *m, Terms: terms})}
		e.events = []audit.Event{{Actor: actor.Subject, Action: MsgApproveCode, Machine: audit.Subject{Name: m.Name}, Detail: "from " + e.record.Address + terms.String()}}
		return err
	})
	return applicant, err
}

// DenyCode turns it away.
func (s *Service) DenyCode(ctx context.Context, actor registry.Actor, typed string) (applicant localapi.Applicant, err error) {
	err = s.withCode(ctx, actor.Subject, typed, true, func(e *edit[grant], code string) error {
		applicant, e.record.State = s.applicant(e.record, code), grantDenied
		e.events = []audit.Event{{Actor: actor.Subject, Action: MsgDenyCode, Machine: audit.Subject{Name: applicant.Name}, Detail: "from " + e.record.Address}}
		return nil
	})
	return applicant, err
}

func (s *Service) registrationCode(ctx context.Context, m *Machine) (oauth.Token, error) {
	secret := newSecret()
	_, err := change(ctx, s, m.admissionKey(), func(e *edit[admission]) error {
		if !e.record.live() {
			return oauth.Expired.With("the approval has expired")
		}
		e.record.Code, e.record.CodeEndsAt = digestOf(secret), time.Now().Add(registrationLifetime)
		return nil
	})
	return oauth.Token{
		AccessToken: m.admissionID() + "." + secret, TokenType: "registration_code", ExpiresIn: oauth.Seconds(registrationLifetime), Scope: oauth.ScopeMachine,
	}, err
}

// Register spends a registration code on the certificate of an approved machine.
func (s *Service) Register(ctx context.Context, v Visitor, code string, csr []byte) (*x509.Certificate, error) {
	if err := s.proofs.allow(v.Address); err != nil {
		return nil, err
	}
	id, secret, _ := strings.Cut(code, ".")
	key := admissionPrefix + protocol.Clip(id, protocol.MaxNameLength)
	var terms registry.Admission
	_, err := change(ctx, s, key, func(e *edit[admission]) error {
		a := &e.record
		if !a.Code.matches(secret) || !a.live() || time.Now().After(a.CodeEndsAt) {
			return refusal("it is wrong, used or expired")
		}
		if shown, err := pki.CheckCSR(csr, a.Machine.Name); err != nil || pki.KeyHash(shown) != a.Machine.KeyHash {
			return refusal("the CSR is not for the name and key of " + a.Machine.Name + " that were approved")
		}
		terms = a.Terms
		a.Code, a.Terms.Used = digest{}, true
		return nil
	})
	if err != nil {
		return nil, s.conceal(err, v, "registration code", errBadRegistration)
	}
	ctx = context.WithoutCancel(ctx) // a machine that hangs up now must find its record when it tries again
	cert, err := s.Registry.Enrol(ctx, terms, csr, v.Address)
	if refused, ok := errors.AsType[*protocol.Error](err); ok && refused.Code != protocol.BrokerUnreachable {
		s.Audit.Refuse(v.subject(), "registration code", audit.Subject{Name: terms.Name}, err)
		_, _ = s.Store.Commit(ctx, nil, []store.Change{{Key: key}}) // so that a new code can be approved on other terms
		if refused == registry.ErrAdmissionUsed {
			return nil, oauth.Expired.With(refused.Message) // which makes a sidecar show a fresh code
		}
		return nil, oauth.Denied.With(refused.Message)
	}
	return cert, err
}
