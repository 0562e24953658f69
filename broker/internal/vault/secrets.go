package vault

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// The actions in the audit log.
const (
	actionPut   = "secret-put"
	actionFetch = "secret-fetch"
)

// assign also notes the secret under the machine. That note outlives the assignment, so that a machine can tell an
// assignment that was ended from one that a restored broker has lost.
func (tx *txn) assign(member string, record reader) {
	tx.write(store.Put(tx.key(readerFolder+member), record))
	tx.write(store.Put(assignmentPrefix+member+"/"+tx.scope.Name(), struct{}{}))
	tx.Rewraps++
}

func (v *Vault) openSecret(ctx context.Context, scope keyring.Scope) (*shelf, error) {
	if scope.IsLog() {
		return nil, protocol.Errorf(protocol.InvalidRequest, "%.80q is no secret", scope)
	}
	return v.open(ctx, scope)
}

// Secrets lists those that are or were the machine's.
func (c *Client) Secrets(ctx context.Context, _ struct{}) (list []keyring.Assignment, err error) {
	v := c.vault
	err = store.Visit(ctx, v.Store, assignmentPrefix+c.id+"/", "", func(name string, _ struct{}) (bool, error) {
		scope := keyring.Secrets + keyring.Scope(name)
		c.subscribe(scope)
		s, err := v.open(ctx, scope)
		if err != nil {
			return false, err
		}
		if reads, err := v.isReader(ctx, s, c.machine()); err != nil || !reads {
			c.hush(scope)
			list = append(list, keyring.Assignment{Scope: scope, Ended: true})
			return true, err
		}
		own, _, err := v.loadWrap(ctx, s, s.KeyID, c.id)
		list = append(list, keyring.Assignment{Scope: scope, Version: s.Version, Ready: own.Data != nil})
		return true, err
	})
	return list, cmp.Or(err, checkConnected(c.machine()))
}

// Secret returns a reader the current version, once its fetch is in the audit log. It has no wrap while that is pending.
func (c *Client) Secret(ctx context.Context, scope keyring.Scope) (secret keyring.Secret, err error) {
	v, m := c.vault, c.machine()
	s, err := v.openSecret(ctx, scope)
	if err == nil {
		err = v.mayRead(ctx, m, s)
	}
	if err == nil {
		secret.Signed, _, err = store.Load[keyring.Signed](ctx, v.Store, s.key(valueKey))
	}
	if err == nil && secret.Signed.Body == nil { // it was removed meanwhile
		err = errMissing(scope)
	}
	if err != nil {
		return secret, err
	}
	item, err := secret.Signed.Item()
	if err != nil {
		return secret, err
	}
	own, _, err := v.loadWrap(ctx, s, item.KeyID, c.id)
	if err != nil || own.Data == nil {
		return keyring.Secret{}, err
	}
	if err := c.auditFetch(ctx, m, scope, item.Version); err != nil {
		return keyring.Secret{}, err
	}
	secret.Wrap, secret.ReceiptKey = own.Data, v.receiptKey()
	return secret, v.mayRead(ctx, c.machine(), s)
}

// auditFetch only counts the repeats on one link.
func (c *Client) auditFetch(ctx context.Context, m *registry.Machine, scope keyring.Scope, version uint64) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	event := audit.Event{Actor: m.Subject(), Action: actionFetch, Machine: m.Subject(), Detail: fmt.Sprintf("%s, version %d", scope.Name(), version)}
	if c.fetched[scope] == version {
		event.Outcome = audit.OK
		c.vault.Audit.Count(event)
		return nil
	}
	if _, err := c.vault.Store.Commit(ctx, nil, []store.Change{c.vault.Audit.Change(event)}); err != nil {
		return fmt.Errorf("writing the audit log: %w", err)
	}
	c.vault.Audit.Announce(event)
	if c.fetched == nil {
		c.fetched = make(map[keyring.Scope]uint64)
	}
	c.fetched[scope] = version
	return nil
}

// Put stores the next version, and drops the wraps of the one before.
func (c *Client) Put(ctx context.Context, put keyring.SecretPut) (terms keyring.SecretAccepted, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	v, m := c.vault, c.machine()
	s, err := v.openSecret(ctx, put.Scope)
	if err = cmp.Or(err, checkConnected(m)); err != nil {
		return terms, err
	}
	terms.Version, terms.EscrowKey = s.Version, v.Escrow.Public().Receive
	if put.Signed == nil {
		return terms, v.mayWrite(m, s)
	}
	version, err := (&authors{v, put.Cards, make(map[string]keyring.Member)}).verify(ctx, m, put.Scope, *put.Signed)
	if err == nil && (put.Wraps[c.id] == nil || checkWraps(put.Wraps) != nil) {
		err = protocol.Errorf(protocol.InvalidRequest, "a secret comes with its key, wrapped for the sender")
	}
	if escrow := put.Wraps[keyring.Escrow]; err == nil && escrow != nil {
		if _, broken := v.Escrow.Unwrap(put.Scope, version.item.KeyID, keyring.Escrow, escrow); broken != nil {
			err = protocol.Errorf(protocol.InvalidRequest, "the wrap for escrow does not hold the secret's key")
		}
	}
	if err != nil {
		return terms, err
	}
	err = v.update(ctx, put.Scope, func(tx *txn) (err error) {
		terms.Receipt, err = v.replace(tx, c.machine(), version, put.Wraps)
		terms.Version = tx.Version
		return err
	})
	if err == nil && terms.Receipt != nil {
		_ = v.sweep(ctx, put.Scope) // clean-up does it again
	}
	return terms, err
}

// replace returns no receipt for a version that is not the next.
func (v *Vault) replace(tx *txn, sender *registry.Machine, version verified, wraps map[string][]byte) (*keyring.Receipt, error) {
	const maxLeap = 1 << 20 // a writer may know versions that a restored broker has lost
	number, detail := version.item.Version, ""
	if version.Receipt == nil {
		if err := v.mayWrite(sender, tx.shelf); err != nil {
			return nil, err
		}
		if err := v.checkRoom(tx.shelf, int64(len(version.Body))-tx.Bytes); err != nil {
			return nil, err
		}
		creator := tx.Creator
		if !tx.exists() {
			creator = sender.Member()
		}
		version.Receipt = keyring.NewReceipt(v.ReceiptKey, version.hash, tx.Generation, creator)
	} else {
		detail = ", brought back after a restore"
	}
	if number <= tx.Version || number > tx.Version+maxLeap || version.Receipt.Generation < tx.Generation {
		return nil, nil
	}
	created := !tx.exists()
	if !created && version.item.KeyID == tx.KeyID { // whoever was unassigned since has that key
		return nil, protocol.Errorf(protocol.InvalidRequest, "each version of a secret takes a new key")
	}
	tx.Bytes, tx.Version, tx.KeyID, tx.UpdatedAt = 0, number, version.item.KeyID, time.Now()
	tx.put(store.Put(tx.key(valueKey), version.Signed))
	if created {
		tx.Creator = version.Receipt.Creator
		tx.assign(tx.Creator, reader{})
	}
	tx.put(store.Put(tx.wrapKey(tx.KeyID, sender.Member()), wrap{Data: wraps[sender.Member()], Own: true}))
	if escrow := wraps[keyring.Escrow]; escrow != nil {
		tx.put(store.Put(tx.wrapKey(tx.KeyID, keyring.Escrow), wrap{Data: escrow}))
		detail += ", in escrow"
	}
	tx.Rewraps++
	tx.events = append(tx.events, audit.Event{
		Actor: sender.Subject(), Action: actionPut, Machine: sender.Subject(), Detail: fmt.Sprintf("%s, version %d%s", tx.scope.Name(), number, detail),
	})
	return version.Receipt, nil
}
