package registry

import (
	"context"
	"time"
)

// NoteRestore voids every auth token, invite and temporary authorization. Any of them may have been spent or withdrawn since
// the backup was taken. So may a machine that holds a token have been revoked, and no token goes on approving.
func (r *Registry) NoteRestore(ctx context.Context, taken time.Time) error {
	for done := false; !done; {
		err := r.update(ctx, func(tx *txn) error {
			for hash := range tx.authTokens {
				if !tx.full() {
					tx.delete(authTokenPrefix + hash)
				}
			}
			for _, token := range tx.tokens {
				switch {
				case tx.full():
				case token.Invite != nil:
					tx.delete(token.storeKey())
				default:
					tx.switchApproveOff(BrokerActor.Subject, token, "the broker was restored from a backup, which may lack revocations and uses")
				}
			}
			for _, m := range tx.listed {
				if !m.AdminUntil.IsZero() && !tx.full() {
					m = new(*m)
					m.AdminUntil = time.Time{}
					tx.putMachine(m)
				}
			}
			if done = !tx.full(); done {
				tx.audit(BrokerActor.Subject, "restore", nil, "from the backup of %s", taken.UTC().Format(time.RFC3339))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
