package registry

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"net/netip"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	machineIDSize = 16
	// repeatPause is how soon a machine's own act is a repeat, which the audit log counts and does not list again.
	repeatPause = time.Minute
)

// ErrSuperseded refuses a certificate after a later one of its machine has been used.
var ErrSuperseded = errors.New("a later certificate of this machine is in use: its disk was cloned, or restored from an old copy")

// Provision gives a first certificate to a machine that has shown a token. A retry with the same key reuses its record.
func (r *Registry) Provision(ctx context.Context, tokenID, hostname string, csr []byte, remote string) (*x509.Certificate, error) {
	name, err := protocol.MachineName(hostname)
	if err != nil {
		return nil, err
	}
	key, err := checkCSR(csr, name)
	if err != nil {
		return nil, err
	}
	keyHash := pki.KeyHash(key)

	var cert *x509.Certificate
	err = r.update(ctx, func(tx *txn) (err error) {
		token := tx.tokens[tokenID]
		switch {
		case token == nil || token.Expired(tx.now):
			return protocol.Errorf(protocol.InvalidToken, "the provisioning token was revoked, or has expired")
		case token.Invite != nil:
			cert, err = r.redeem(tx, token, key, remote)
			return err
		}
		m, err := tx.provision(token, name, keyHash, remote)
		if err != nil {
			return err
		}
		m.RemoteAddr = remote
		cert, err = r.issue(tx, m, key)
		return err
	})
	return cert, err
}

// provision returns the record for a first certificate. A retry uses none of a token's count.
func (tx *txn) provision(token *Token, name, keyHash, remote string) (m *Machine, err error) {
	known := tx.byKey[firstKey(name, keyHash)]
	retry := known != nil && known.TokenID == token.ID
	if err := token.checkOpen(tx.now, retry); err != nil {
		return nil, err
	}
	if known == nil {
		m = &Machine{ID: pki.NewID(machineIDSize), Name: name, TokenID: token.ID, KeyHash: keyHash, CreatedAt: tx.now, Issued: 1, Used: 1}
		tx.audit(token.subject(), protocol.MsgProvision, m, "from %s", remote)
	} else {
		if m, err = tx.edit(known.ID); err != nil {
			return nil, err
		}
		tx.lapse(m)
	}
	if token.Terms != nil && !retry && !m.WasLetIn {
		tx.spend(token, m)
	}
	if m.waits() && (known == nil || known.TokenID != m.TokenID) {
		err = tx.checkRoom(token.ID)
	}
	return m, err
}

// Renew gives the next certificate to a connected machine, or to one whose certificate ran out, which thereby becomes
// pending. The counter is that of the certificate which the asking connection showed.
func (r *Registry) Renew(ctx context.Context, shown pki.Identity, csr []byte) (*x509.Certificate, error) {
	key, err := checkCSR(csr, shown.Name)
	if err != nil {
		return nil, err
	}
	var cert *x509.Certificate
	var repeat bool
	err = r.update(ctx, func(tx *txn) error {
		m, err := tx.edit(shown.ID)
		switch {
		case err != nil:
			return err
		case shown.Counter < m.Used:
			return protocol.Errorf(protocol.InvalidState, "%v", ErrSuperseded)
		case !m.Connected(tx.now) && !m.Expired(tx.now) && !m.Misnamed(shown.Name):
			return protocol.Errorf(protocol.NotApproved, "%s is waiting for approval", m.Name)
		}
		tx.lapse(m)
		repeat = tx.now.Sub(m.RenewedAt) < repeatPause
		m.Issued, m.KeyHash, m.RenewedAt = m.Issued+1, "", tx.now
		if cert, err = r.issue(tx, m, key); err == nil && !repeat {
			tx.audit(m.Subject(), protocol.MsgRenew, m, "now %v", m.Fingerprint)
		}
		return err
	})
	if machine := (audit.Subject{Name: shown.Name, ID: shown.ID}); err == nil && repeat {
		r.config.Audit.Count(audit.Event{Actor: machine, Action: protocol.MsgRenew, Machine: machine, Outcome: audit.OK})
	}
	return cert, err
}

// lapse ends the approval of a machine whose certificate ran out, as it gets a new one. Roles and name stay.
func (tx *txn) lapse(m *Machine) {
	if m.Status(tx.now) == protocol.StatusExpired {
		if m.Approved {
			tx.audit(audit.Broker, "expire", m, "its certificate ended on %s, so it waits for approval", m.ExpiresAt.Format(time.RFC3339))
		}
		m.Approved, m.AdminUntil = false, time.Time{}
	}
	m.Readmitted = false
}

func (r *Registry) issue(tx *txn, m *Machine, key *ecdsa.PublicKey) (*x509.Certificate, error) {
	cert, err := r.config.Authority.IssueMachine(pki.Identity{ID: m.ID, Counter: m.Issued, Name: cmp.Or(m.NextName, m.Name), TokenID: m.TokenID}, key, tx.now, r.config.CertLifetime)
	if err != nil {
		return nil, err
	}
	m.describe(cert)
	tx.putMachine(m)
	return cert, nil
}

func (m *Machine) describe(cert *x509.Certificate) {
	if fingerprint := pki.FingerprintOf(cert.Raw); fingerprint != m.Fingerprint {
		m.Previous, m.Fingerprint = m.Fingerprint, fingerprint
	}
	m.ExpiresAt, m.Lifetime = cert.NotAfter, cert.NotAfter.Sub(pki.IssuedAt(cert))
}

// Admit notes that a machine has shown a verified certificate. It returns Revoked, ErrSuperseded or Busy if the machine
// must go. A certificate without a record, as after clean-up or a restore, makes a pending one.
func (r *Registry) Admit(ctx context.Context, shown pki.Identity, cert *x509.Certificate, remote string) error {
	usual := func(m *Machine) bool {
		return m != nil && !m.Revoked && m.Used == shown.Counter && m.NextName != shown.Name && m.Fingerprint == pki.FingerprintOf(cert.Raw)
	}
	if m := r.Machine(shown.ID); usual(m) && sameHost(m.RemoteAddr, remote) {
		return nil // so that a crowd of reconnecting machines writes nothing
	}
	err := r.admit(ctx, shown, cert, remote)
	if errors.Is(err, protocol.BrokerUnreachable) && usual(r.Machine(shown.ID)) {
		return nil // only its new address goes unrecorded
	}
	return err
}

func (r *Registry) admit(ctx context.Context, shown pki.Identity, cert *x509.Certificate, remote string) error {
	return r.update(ctx, func(tx *txn) error {
		m := &Machine{ID: shown.ID, Name: shown.Name, TokenID: shown.TokenID, CreatedAt: tx.now}
		switch known := tx.machines[shown.ID]; {
		case known == nil:
			if err := tx.checkRoom(m.TokenID); err != nil {
				return err
			}
			tx.audit(m.Subject(), "return", m, "it has a certificate and no record, so it waits for approval")
		case known.Revoked || shown.Counter < known.Floor:
			return errRevoked()
		case shown.Counter < known.Used:
			return ErrSuperseded
		default:
			m = new(*known)
		}
		if shown.Member() != m.Member() { // it was replaced after the backup that this broker was restored from
			m.Keyring, m.CardSum, m.Floor = "", [8]byte{}, shown.Counter/pki.HostLeap*pki.HostLeap
		}
		tx.followName(m, shown)
		m.Used, m.Issued, m.RemoteAddr = shown.Counter, max(m.Issued, shown.Counter), remote
		m.describe(cert)
		if !m.Expired(tx.now) {
			m.Readmitted = false
		}
		if shown.Counter > max(m.Floor, 1) {
			m.KeyHash = ""
		}
		tx.putMachine(m)
		return nil
	})
}

// FlagClone notes that a second host has shown a machine's key.
func (r *Registry) FlagClone(ctx context.Context, id string) error {
	return r.update(ctx, func(tx *txn) error {
		if m, err := tx.edit(id); err == nil && tx.now.Sub(m.ClonedAt) >= repeatPause {
			m.ClonedAt = tx.now
			tx.putMachine(m)
		}
		return nil
	})
}

func (tx *txn) checkRoom(tokenID string) error {
	if tx.waiting[tokenID] < protocol.MaxPendingPerToken {
		return nil
	}
	return protocol.Errorf(protocol.Busy, "the limit of %d pending machines for one token is reached", protocol.MaxPendingPerToken).
		WithHint("on the broker, approve or remove some: qmesh admin machine list")
}

func checkCSR(csr []byte, name string) (*ecdsa.PublicKey, error) {
	key, err := pki.CheckCSR(csr, name)
	if err != nil {
		return nil, protocol.Errorf(protocol.InvalidRequest, "%v", err)
	}
	return key, nil
}

func sameHost(a, b string) bool {
	first, _ := netip.ParseAddrPort(a)
	second, _ := netip.ParseAddrPort(b)
	return first.Addr() == second.Addr()
}
