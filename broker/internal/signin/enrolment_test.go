package signin

import (
	"crypto/x509"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
	"github.com/qmesh/qmesh/protocol/pki"
)

var (
	asTill    = localapi.Admission{Roles: []string{"till"}}
	replacing = localapi.Admission{Replace: true}
)

// host has a key, and wants a name: "shop", unless the test says otherwise.
type host struct {
	*rig
	machine *Machine
	csr     []byte
}

func (r *rig) host() host { return r.hostNamed("shop") }

func (r *rig) hostNamed(name string) host {
	key, err := pki.NewKey()
	r.must(err)
	public, err := x509.MarshalPKIXPublicKey(&key.PublicKey)
	r.must(err)
	machine, err := NewMachine(name, encoding.EncodeToString(public), "linux", "a model", "1")
	r.must(err)
	csr, err := pki.NewCSR(name, key)
	r.must(err)
	return host{r, machine, csr}
}

// approved returns a registration code.
func (h host) approved(order localapi.Admission) string {
	h.t.Helper()
	device := h.start(h.machine)
	h.must(errOf(h.ApproveCode(h.ctx, hub, device.UserCode, order)))
	token, err := h.poll(device)
	h.must(err)
	return token.AccessToken
}

func (h host) register(code string) (*x509.Certificate, error) {
	return h.Register(h.ctx, visitor, code, h.csr)
}

// retry starts again, with no second approval.
func (h host) retry() (*x509.Certificate, error) {
	token, err := h.poll(h.start(h.machine))
	if err != nil {
		return nil, err
	}
	return h.register(token.AccessToken)
}

// connect is what the broker does when it is shown the certificate.
func (r *rig) connect(cert *x509.Certificate, err error) pki.Identity {
	r.t.Helper()
	r.must(err)
	id, err := pki.IdentityOf(cert)
	r.must(err)
	r.must(r.Registry.Admit(r.ctx, id, cert, "192.0.2.1:1"))
	return id
}

func (r *rig) invite(replace bool, roles ...string) (tokenID string) {
	r.t.Helper()
	_, token, err := r.Registry.CreateInvite(r.ctx, hub, "shop", registry.Approval{Roles: roles, Replace: replace}, day)
	r.must(err)
	return token.ID
}

func (h host) redeem(tokenID string) (*x509.Certificate, error) {
	return h.Registry.Provision(h.ctx, tokenID, "shop", h.csr, "192.0.2.1:1")
}

func TestARegistrationCodeWorksOnceForOneKeyAndBriefly(t *testing.T) {
	run(t, func(r *rig) {
		shop := r.host()
		code := shop.approved(asTill)
		time.Sleep(registrationLifetime + time.Second)
		r.refuses(errBadRegistration, "wrong, used or expired", func() error { return errOf(shop.register(code)) })
		code = shop.approved(asTill)
		r.refuses(errBadRegistration, "CSR is not for", func() error { return errOf(r.host().register(code)) })
		equal(r, "the registrations that pass", atOnce(8, func() error { return errOf(shop.register(code)) }), 1)
		r.refuses(errBadRegistration, "wrong, used or expired", func() error { return errOf(shop.register(code)) })
	})
}

func TestARetryKeepsTheRecordAndEndsTheLostCertificate(t *testing.T) {
	run(t, func(r *rig) {
		shop := r.host()
		lost, err := shop.register(shop.approved(asTill))
		first := r.connect(lost, err)
		r.must(errOf(r.Registry.SetRoles(r.ctx, hub, "shop", []string{"viewer"})))
		equal(r, "the ID", r.connect(shop.retry()).ID, first.ID)
		equal(r, "the roles", r.Registry.Machine(first.ID).Roles, []string{"viewer"})
		r.expect(r.Registry.Admit(r.ctx, first, lost, "192.0.2.1:1"), protocol.Revoked)
		r.expect(errOf(r.host().retry()), oauth.Pending)
		time.Sleep(10 * time.Minute)
		r.expect(errOf(shop.retry()), oauth.Pending)
		equal(r, "the ID after a new approval", r.connect(shop.register(shop.approved(asTill))).ID, first.ID)
	})
}

func TestARetryUndoesNoReplacement(t *testing.T) {
	run(t, func(r *rig) {
		first, second, third := r.host(), r.host(), r.host()
		id := r.connect(first.register(first.approved(asTill))).ID
		r.expect(errOf(r.ApproveCode(r.ctx, hub, r.start(second.machine).UserCode, asTill)), protocol.Conflict)
		equal(r, "the ID", r.connect(second.register(second.approved(replacing))).ID, id)
		r.connect(third.register(third.approved(replacing)))
		r.expect(errOf(second.retry()), oauth.Expired)
		r.expect(errOf(second.retry()), oauth.Pending)
		equal(r, "the record's key", r.Registry.Machine(id).KeyHash, third.machine.KeyHash)
		equal(r, "the roles", r.Registry.Machine(id).Roles, asTill.Roles)
	})
}

func TestARetryUndoesNoRevocation(t *testing.T) {
	run(t, func(r *rig) {
		plain, renewed := r.host(), r.host()
		r.must(errOf(r.Registry.Revoke(r.ctx, hub, r.connect(plain.register(plain.approved(asTill))).ID)))
		r.expect(errOf(plain.retry()), oauth.Denied)

		id := r.connect(renewed.register(renewed.approved(asTill)))
		r.connect(r.Registry.Renew(r.ctx, id, r.host().csr)) // the record forgets its first key
		r.must(errOf(r.Registry.Revoke(r.ctx, hub, id.ID)))
		r.expect(errOf(renewed.retry()), oauth.Expired)
	})
}

func TestAnInviteWorksForOneKeyAndEnds(t *testing.T) {
	run(t, func(r *rig) {
		shop, invite, unused := r.host(), r.invite(false, "till"), r.invite(false)
		id := r.connect(shop.redeem(invite)).ID
		equal(r, "it is approved", r.Registry.Machine(id).Connected(time.Now()), true)
		r.expect(errOf(r.host().redeem(invite)), protocol.InvalidToken)
		equal(r, "the ID after a retry", r.connect(shop.redeem(invite)).ID, id)
		r.expect(errOf(r.host().redeem(unused)), protocol.Conflict)
		time.Sleep(time.Hour)
		r.expect(errOf(shop.redeem(invite)), protocol.InvalidToken)
		time.Sleep(day - time.Hour)
		r.expect(errOf(shop.redeem(unused)), protocol.InvalidToken)
	})
}

func TestAUsedInviteBringsNoRolesBack(t *testing.T) {
	run(t, func(r *rig) {
		shop, invite := r.host(), r.invite(false, "admin")
		id := r.connect(shop.redeem(invite)).ID
		r.connect(shop.register(shop.approved(asTill)))
		r.expect(errOf(shop.redeem(invite)), protocol.InvalidToken)
		equal(r, "the roles", r.Registry.Machine(id).Roles, asTill.Roles)

		next, invite := r.host(), r.invite(true)
		equal(r, "the ID", r.connect(next.redeem(invite)).ID, id)
		equal(r, "the ID after a retry", r.connect(next.redeem(invite)).ID, id)
	})
}

func TestAWaitingRecordMergesIntoTheOneThatItReplaces(t *testing.T) {
	run(t, func(r *rig) {
		old, next := r.host(), r.host()
		cert, err := old.redeem(r.invite(false))
		first := r.connect(cert, err)
		_, token, err := r.Registry.CreateToken(r.ctx, hub, registry.TokenOrder{})
		r.must(err)
		waiting := r.connect(next.redeem(token.ID))
		equal(r, "the ID", r.connect(next.register(next.approved(replacing))).ID, first.ID)
		equal(r, "the ID after a retry", r.connect(next.retry()).ID, first.ID)
		equal(r, "the other record is removed", r.Registry.Machine(waiting.ID).Removed, true)
		r.expect(r.Registry.Admit(r.ctx, first, cert, "192.0.2.1:1"), protocol.Revoked)
	})
}
