package vault

import "github.com/qmesh/qmesh/broker/internal/events"

// noteReady tells of a reader that has got its wrap of a secret's current version.
func (v *Vault) noteReady(tx *txn, reader string) {
	m := v.Registry.MachineOf(reader)
	if m == nil || tx.scope.IsLog() {
		return
	}
	event := m.Event(events.SecretReady, "can now read version %d of the secret %s", tx.Version, tx.scope.Name())
	event.Data.Secret, event.Data.Version = tx.scope.Name(), tx.Version
	tx.happened = append(tx.happened, event)
}
