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
				if len(tx.changes) < batchSize {
					tx.delete(authTokenPrefix + hash)
				}
			}
			for id, token := range tx.tokens {
				if token.Invite != nil && len(tx.changes) < batchSize {
					tx.delete(tokenPrefix + id)
				}
			}
			for _, m := range tx.listed {
				if !m.AdminUntil.IsZero() && len(tx.changes) < batchSize {
					m = new(*m)
					m.AdminUntil = time.Time{}
					tx.putMachine(m)
				}
			}
			if done = len(tx.changes) < batchSize; done {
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
