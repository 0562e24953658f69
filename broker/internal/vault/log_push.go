package vault

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// verified is an item whose signature, and whose receipt if it has one, are sound.
type verified struct {
	keyring.Signed
	item keyring.Item
	hash keyring.Hash
}

// authors finds the cards for the items of one message.
type authors struct {
	*Vault
	brought []keyring.Card
	known   map[string]keyring.Member
}

func (a *authors) verify(ctx context.Context, sender *registry.Machine, scope keyring.Scope, signed keyring.Signed) (verified, error) {
	item, err := signed.Item()
	if err != nil {
		return verified{}, err
	}
	v := verified{Signed: signed, item: item, hash: signed.Hash()}
	if signed.Receipt != nil {
		err = signed.Receipt.Verify(a.receiptKey(), v.hash)
	} else if item.Author != sender.Member() {
		err = protocol.Errorf(protocol.InvalidRequest, "an item of %s is forged: it names another author, and has no receipt", scope)
	}
	if err != nil {
		return v, err
	}
	author, err := a.find(ctx, scope, v)
	if err != nil {
		return v, err
	}
	return v, signed.Verify(item, scope, author)
}

// find takes a card that came with the message only for an author that the broker has lost, and only if it verifies
// an item that has a receipt.
func (a *authors) find(ctx context.Context, scope keyring.Scope, v verified) (member keyring.Member, err error) {
	id := v.item.Author
	if member = a.known[id]; member.ID != "" {
		return member, nil
	}
	if member, err = a.Registry.Member(ctx, id); err != nil || member.ID == "" && v.Receipt == nil {
		return member, err
	}
	for i := 0; i < min(len(a.brought), keyring.MaxPush) && member.ID == ""; i++ {
		if other, err := a.brought[i].Verify(a.Roots); err == nil && v.Verify(v.item, scope, other) == nil {
			if member, err = a.Registry.Remember(ctx, other); err != nil {
				return member, err
			}
		}
	}
	a.known[id] = member
	return member, nil
}

// Push takes changes in their order, up to the first that it must refuse.
func (c *Client) Push(ctx context.Context, push keyring.LogPush) (pushed keyring.LogPushed, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	v, m := c.vault, c.machine()
	if err := cmp.Or(checkLog(push.Scope), checkConnected(m)); err != nil {
		return pushed, err
	}
	if len(push.Changes) == 0 || len(push.Changes) > keyring.MaxPush {
		return pushed, protocol.Errorf(protocol.InvalidRequest, "a push has from 1 to %d changes", keyring.MaxPush)
	}
	var sound []verified
	var refusal error
	known, size := &authors{v, push.Cards, make(map[string]keyring.Member)}, 0
	for _, signed := range push.Changes {
		size += len(signed.Body)
		if size > keyring.MaxBatchSize && len(sound) > 0 {
			break
		}
		var change verified
		if change, refusal = known.verify(ctx, m, push.Scope, signed); refusal != nil {
			break
		}
		sound = append(sound, change)
	}
	if refusal != nil && !isRefusal(refusal) {
		return pushed, refusal
	}
	err = v.update(ctx, push.Scope, func(tx *txn) error {
		if tx.Generation != push.Generation {
			return protocol.Errorf(protocol.Conflict, "the log %s was removed meanwhile", tx.scope.Name())
		}
		if diverged, err := v.diverged(ctx, tx.shelf, push.Mark); err != nil || diverged {
			lost := protocol.Errorf(protocol.Conflict, "the broker has lost changes of the log %s meanwhile", tx.scope.Name())
			return cmp.Or[error](err, v.mayWrite(m, tx.shelf), lost) // no sync tells a machine without rights of the loss
		}
		b := &batch{Vault: v, txn: tx, sender: c.machine(), index: indexEntry{Before: tx.Position}, written: make(map[string]bool)}
		err := b.takeAll(ctx, sound)
		pushed = b.result
		return err
	})
	if errors.Is(err, protocol.TooLarge) { // the store has no room for them
		pushed = keyring.LogPushed{Refusal: protocol.AsError(err)}
	} else if err != nil {
		return keyring.LogPushed{}, err
	}
	if pushed.Refusal == nil && pushed.Missing == nil && refusal != nil {
		pushed.Refusal = protocol.AsError(refusal)
	}
	if pushed.Receipts == nil {
		pushed.Head = keyring.Position{} // the sender may have no right to know it, and has nothing new to mark
	}
	if pushed.Refusal != nil {
		v.Audit.Refuse(m.Subject(), "append "+string(push.Scope), m.Subject(), pushed.Refusal)
	}
	return pushed, nil
}

// isRefusal tells a verdict on a change from a fault of the broker's own.
func isRefusal(err error) bool {
	refusal, ok := errors.AsType[*protocol.Error](err)
	return ok && refusal.Code != protocol.BrokerUnreachable
}

// batch is a push within its transaction.
type batch struct {
	*Vault
	*txn
	sender  *registry.Machine
	index   indexEntry
	written map[string]bool // by key
	result  keyring.LogPushed
}

func (b *batch) takeAll(ctx context.Context, changes []verified) error {
	for _, change := range changes {
		receipt, err := b.take(ctx, change)
		if isRefusal(err) {
			b.result.Refusal = protocol.AsError(err)
		} else if err != nil {
			return err
		}
		if receipt == nil {
			break
		}
		b.result.Receipts = append(b.result.Receipts, *receipt)
	}
	if len(b.index.Hashes) > 0 {
		b.put(store.Put(b.key(indexFolder+indexName(b.Position.Count)), b.index))
		b.UpdatedAt = time.Now()
	}
	b.result.Head = b.Position
	return nil
}

// take judges an author's right once. A change that has a receipt was judged before, by this broker or the one that it
// was restored from. There is no receipt, and no error, for a change that must wait for others.
func (b *batch) take(ctx context.Context, change verified) (*keyring.Receipt, error) {
	key := b.key(changeFolder + change.hash.String())
	held, _, err := store.Load[keyring.Signed](ctx, b.Store, key)
	switch {
	case err != nil || held.Receipt != nil:
		return held.Receipt, err
	case b.written[key]:
		return nil, protocol.Errorf(protocol.InvalidRequest, "the push has a change twice")
	case change.Receipt == nil:
		if err := b.mayWrite(b.sender, b.shelf); err != nil {
			return nil, err
		}
		if err := b.checkRoom(b.shelf, int64(len(change.Body))); err != nil {
			return nil, err
		}
		change.Receipt = keyring.NewReceipt(b.ReceiptKey, change.hash, b.Generation, "")
	case change.Receipt.Generation < b.Generation:
		return nil, protocol.Errorf(protocol.Conflict, "the change %v was removed with its log", change.hash)
	}
	for _, dep := range change.item.Deps {
		has, err := b.has(ctx, b.key(changeFolder+dep.String()))
		if err != nil {
			return nil, err
		}
		if !has && change.item.Generation >= change.Receipt.Generation {
			b.result.Missing = append(b.result.Missing, dep)
		}
	}
	keyRecord := b.key(keyFolder + change.item.KeyID.String())
	has, err := b.has(ctx, keyRecord)
	if err != nil || b.result.Missing != nil {
		return nil, err
	}
	if !has {
		b.put(store.Put(keyRecord, change.item.KeyID))
		b.written[keyRecord] = true
		b.Rewraps++
	}
	b.put(store.Put(key, change.Signed))
	b.written[key], b.Position, b.index.Hashes = true, b.Position.After(change.hash), append(b.index.Hashes, change.hash)
	return change.Receipt, nil
}

func (b *batch) has(ctx context.Context, key string) (bool, error) {
	if b.written[key] {
		return true, nil
	}
	entry, err := b.Store.Get(ctx, key)
	b.written[key] = entry.Revision != 0
	return entry.Revision != 0, err
}
