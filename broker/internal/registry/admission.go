package registry

import (
	"context"
	"crypto/ecdsa"
	"crypto/x509"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	// MsgCreateInvite is the admin message that makes one.
	MsgCreateInvite = "admin/invite/create"

	maxInviteLifetime = 90 * 24 * time.Hour
	// retryWindow is how long the machine that has used an invite may ask again, in case its reply was lost.
	retryWindow = time.Hour
)

// Admission is an approval that is given before its machine has a certificate.
type Admission struct {
	// ID is random. The record notes it, so that a retry applies nothing a second time.
	ID       string        `cbor:"1,keyasint"`
	Name     string        `cbor:"2,keyasint"`
	Roles    []string      `cbor:"3,keyasint,omitempty"`
	Replaces string        `cbor:"4,keyasint,omitempty"` // the ID of the machine whose record it may take
	By       audit.Subject `cbor:"5,keyasint"`
	Platform string        `cbor:"6,keyasint,omitempty"`
	Model    string        `cbor:"7,keyasint,omitempty"`
	// Used leaves it good only for a retry, so that it cannot undo a revocation or an enrolment that came since.
	Used bool `cbor:"8,keyasint,omitempty"`
	// Labels, unless they are nil, replace those of the record that it takes.
	Labels protocol.Labels `cbor:"9,keyasint,omitzero"`
	// ByHost tells the hosts of a machine apart, if it was one that gave the admission. It is 0 if that is not known.
	ByHost uint64 `cbor:"10,keyasint,omitempty"`
}

// ErrAdmissionUsed refuses what is no retry, and what a machine gave that has been shut out since.
var ErrAdmissionUsed = protocol.Errorf(protocol.InvalidToken, "the invite or approval was used already, or has ended with its maker").WithHint("ask for a new one")

func (a Admission) String() string {
	text := fmt.Sprintf(", with the roles %q", a.Roles) + andLabels(a.Labels)
	if a.Replaces != "" {
		text += ", in place of the host of " + a.Replaces
	}
	return text
}

// rival returns the machine that holds a name, unless it has this key.
func (v *view) rival(name, keyHash string, now time.Time) *Machine {
	if holder := v.holder(name, now); holder != nil && (keyHash == "" || holder.KeyHash != keyHash) {
		return holder
	}
	return nil
}

// Rival returns the ID of the machine that a newcomer would have to replace, or "".
func (r *Registry) Rival(name, keyHash string) string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if rival := r.view.rival(name, keyHash, time.Now()); rival != nil {
		return rival.ID
	}
	return ""
}

// Terms checks that an actor may let a machine in. One that takes over a record keeps the roles and labels that the
// approval leaves nil. Its message types do not count.
func (r *Registry) Terms(actor Actor, name, keyHash string, approval Approval) (terms Admission, err error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	v, now, roles := &r.view, time.Now(), approval.Roles
	terms = Admission{ID: pki.NewID(8), Name: name, Roles: distinct(roles), By: actor.Subject}
	if maker := v.machines[actor.Subject.ID]; maker != nil {
		terms.ByHost = maker.host()
	}
	if err := v.roles.CheckDefined(roles); err != nil {
		return terms, err
	}
	if terms.Labels, err = grantLabels(v.roles, actor, approval.Labels); err != nil {
		return terms, err
	}
	if err := v.checkUnreserved(name, ""); err != nil {
		return terms, err
	}
	if holder := v.holder(name, now); holder != nil && roles == nil {
		terms.Roles = holder.Roles
	}
	if rival := v.rival(name, keyHash, now); rival != nil {
		terms.Replaces = rival.ID
		if !approval.Replace {
			return terms, errNameHeld(rival).WithHint("if this is its new host, add --replace, which shuts the old one out")
		}
		if err := v.roles.Holds(actor.Party, protocol.MsgAdminRevoke); err != nil {
			return terms, err
		}
	}
	return terms, v.roles.MayGrant(actor.Party, terms.Roles)
}

func errNameHeld(holder *Machine) *protocol.Error {
	return protocol.Errorf(protocol.Conflict, "the name %s is held by the machine %s", holder.Name, holder.ID)
}

// Enrol gives an admitted machine its certificate.
func (r *Registry) Enrol(ctx context.Context, terms Admission, csr []byte, remote string) (cert *x509.Certificate, err error) {
	key, err := checkCSR(csr, terms.Name)
	if err != nil {
		return nil, err
	}
	err = r.update(ctx, func(tx *txn) (err error) {
		cert, err = r.enrol(tx, terms, key, remote)
		return err
	})
	return cert, err
}

// enrol keeps one record for a machine. Its key, or an admission that names the record, updates that and ends every
// certificate that it had.
func (r *Registry) enrol(tx *txn, terms Admission, key *ecdsa.PublicKey, remote string) (*x509.Certificate, error) {
	if err := tx.checkUnreserved(terms.Name, ""); err != nil {
		return nil, err
	}
	keyHash := pki.KeyHash(key)
	m := &Machine{ID: pki.NewID(machineIDSize), Name: terms.Name, CreatedAt: tx.now}
	switch own, rival := tx.byKey[firstKey(terms.Name, keyHash)], tx.rival(terms.Name, keyHash, tx.now); {
	case own != nil && own.Revoked:
		return nil, errRevoked()
	case terms.Used && (own == nil || own.Admission != terms.ID), !terms.Used && tx.outlivesMaker(terms):
		return nil, ErrAdmissionUsed
	case rival != nil && rival.ID != terms.Replaces:
		return nil, errNameHeld(rival).WithHint("ask an admin to approve this machine in its place")
	case rival != nil:
		m = new(*rival)
		m.Issued = (m.Issued/pki.HostLeap + 1) * pki.HostLeap
		// What belonged to the old host goes with it.
		m.Keyring, m.CardSum, m.Devices, m.Absent, m.DiskError = "", [8]byte{}, nil, nil, ""
		m.AdminUntil, m.ClonedAt, m.NextName, m.Renamable = time.Time{}, time.Time{}, "", false
		tx.distrustTokenOf(terms.By, rival, "replaced")
		if own != nil {
			tx.putMachine(&Machine{ID: own.ID, Name: own.Name, Revoked: true, Removed: true})
		}
		tx.endMadeBy(terms.By, terms.ID, func(_ *view, id string) bool { return id == rival.ID })
	case own != nil:
		m = new(*own)
	}
	if m.Admission != terms.ID {
		m.Admission, m.Roles, m.Platform, m.Model = terms.ID, terms.Roles, terms.Platform, terms.Model
		m.Approved, m.WasApproved, m.WasLetIn = true, true, true
		if terms.Labels != nil {
			m.Labels = terms.Labels
		}
		tx.audit(terms.By, "enrol", m, "from %s%v", remote, terms)
	}
	m.Issued++
	m.Used, m.Floor, m.KeyHash, m.RemoteAddr, m.Readmitted = m.Issued, m.Issued, keyHash, remote, false
	return r.issue(tx, m, key)
}

// CreateInvite returns a token that lets one machine in under this name, and its record.
func (r *Registry) CreateInvite(ctx context.Context, actor Actor, name string, approval Approval, life time.Duration) (string, *Token, error) {
	name, err := protocol.MachineName(name)
	if err != nil {
		return "", nil, err
	}
	if life > maxInviteLifetime {
		return "", nil, protocol.Errorf(protocol.InvalidRequest, "an invite lasts at most %v", protocol.Duration(maxInviteLifetime))
	}
	terms, err := r.Terms(actor, name, "", approval)
	if err != nil {
		return "", nil, err
	}
	secret := pki.NewProvisioningToken()
	token := &Token{Key: pki.DeriveTokenKey(secret), Invite: &terms, ExpiresAt: time.Now().Add(life)}
	return secret, token, r.update(ctx, func(tx *txn) error { return tx.addToken(actor, token) })
}

// redeem spends an invite. The machine takes the invite's name, whatever it has asked for.
func (r *Registry) redeem(tx *txn, token *Token, key *ecdsa.PublicKey, remote string) (*x509.Certificate, error) {
	keyHash, terms := pki.KeyHash(key), *token.Invite
	terms.Used = token.UsedBy != ""
	if !terms.Used {
		used := *token
		used.UsedBy, used.ExpiresAt = keyHash, tx.now.Add(retryWindow)
		put(tx, token.storeKey(), used)
	} else if token.UsedBy != keyHash {
		return nil, protocol.Errorf(protocol.InvalidToken, "the invite's token was used by another machine").WithHint("ask for a new invite")
	}
	return r.enrol(tx, terms, key, remote)
}
