package registry

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
)

// expiredGrace is how long an approved machine keeps its roles and name after its certificate ran out.
const expiredGrace = 400 * 24 * time.Hour

// CleanUp deletes what has expired. It only saves room: nothing that it deletes would grant anything.
func (r *Registry) CleanUp(ctx context.Context) error {
	for more := true; more; {
		err := r.update(ctx, func(tx *txn) error {
			for hash, token := range tx.authTokens {
				if !tx.now.Before(token.ExpiresAt) && !tx.full() {
					tx.delete(authTokenPrefix + hash)
				}
			}
			for _, token := range tx.tokens {
				switch why := tx.suspicion(token); {
				case tx.full():
				case token.Expired(tx.now):
					tx.delete(token.storeKey())
				case why != "":
					tx.switchApproveOff(audit.Broker, token, why)
				}
			}
			for _, m := range tx.listed {
				if !tx.full() {
					tx.cleanUp(m)
				}
			}
			more = tx.full()
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (tx *txn) cleanUp(m *Machine) {
	switch {
	case m.Revoked:
	case m.Expired(tx.now) && !m.WasApproved, m.Expired(tx.now.Add(-expiredGrace)):
		tx.delete(machinePrefix + m.ID)
		tx.putLabels(m.ID, nil)
		if !m.WasLetIn {
			tx.delete(cardPrefix + m.ID)
		}
		tx.audit(audit.Broker, "clean-up", m, "its certificate ended on %s", m.ExpiresAt.Format(time.RFC3339))
	case !m.AdminUntil.IsZero() && !m.isAdmin(tx.now):
		m = new(*m)
		m.AdminUntil = time.Time{}
		tx.putMachine(m)
	case len(m.Awaited(tx.now)) < len(m.Absent):
		m = new(*m)
		m.noteAbsent(m.Devices, tx.now)
		tx.putMachine(m)
	}
}
