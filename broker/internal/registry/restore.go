package registry

import (
	"context"
	"time"
)

// NoteRestore voids every auth token, invite and temporary authorization. Any of them may have been spent or withdrawn since
// the backup was taken.
func (r *Registry) NoteRestore(ctx context.Context, taken time.Time) error {
	for done := false; !done; {
		err := r.update(ctx, func(tx *txn) error {
			for hash := range tx.authTokens {
				if !tx.full() {
					tx.delete(authTokenPrefix + hash)
				}
			}
			for id, token := range tx.tokens {
				if token.Invite != nil && !tx.full() {
					tx.delete(tokenPrefix + id)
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
