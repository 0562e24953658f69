package vault

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// wrap is a data key for one recipient. One that its recipient has called broken stays without its data: that machine
// may have the key all the same, so writers must still take a new one when it goes.
type wrap struct {
	Data []byte `cbor:"1,keyasint,omitempty"`
	// Own marks one that its recipient made, and so may have back without the right to read.
	Own bool `cbor:"2,keyasint,omitempty"`
}

func (s *shelf) wrapKey(id keyring.KeyID, recipient string) string {
	return s.key(wrapFolder + id.String() + "/" + recipient)
}

// loadWrap also returns the bytes that the record takes of the quotas.
func (v *Vault) loadWrap(ctx context.Context, s *shelf, id keyring.KeyID, recipient string) (w wrap, size int64, err error) {
	entry, err := v.Store.Get(ctx, s.wrapKey(id, recipient))
	if err == nil {
		w, err = store.Decode[wrap](entry)
	}
	return w, sizeOf(store.Change{Key: entry.Key, Value: entry.Value}), err
}

// putWrap takes the place of a record that had this size.
func (tx *txn) putWrap(id keyring.KeyID, recipient string, w wrap, replaced int64) {
	tx.put(store.Put(tx.wrapKey(id, recipient), w))
	tx.Bytes -= replaced
	tx.Rewraps++
}

func checkBatch(count int) error {
	if count > keyring.MaxBatch {
		return protocol.Errorf(protocol.TooLarge, "a message names at most %d things", keyring.MaxBatch)
	}
	return nil
}

// Cards returns those that the broker has.
func (c *Client) Cards(ctx context.Context, ids []string) (cards []keyring.Card, err error) {
	if err := checkBatch(len(ids)); err != nil {
		return nil, err
	}
	for _, id := range ids {
		member, err := c.vault.Registry.Member(ctx, protocol.Clip(id, protocol.MaxNameLength))
		if err != nil {
			return nil, err
		}
		if member.ID != "" {
			cards = append(cards, member.Card)
		}
	}
	return cards, nil
}

// Keys returns a reader's wraps.
func (c *Client) Keys(ctx context.Context, query keyring.KeyQuery) (wraps []keyring.OwnWrap, err error) {
	v := c.vault
	s, err := v.open(ctx, query.Scope)
	if err == nil {
		err = errors.Join(checkBatch(len(query.IDs)), checkBatch(len(query.Broken)), v.mayRead(ctx, c.machine(), s))
	}
	for i := 0; i < len(query.Broken) && err == nil; i++ {
		err = c.dropWrap(ctx, query.Scope, query.Broken[i])
	}
	if err != nil || !s.scope.IsLog() { // a secret's comes with it, and is audited
		return nil, err
	}
	for _, id := range query.IDs {
		own, _, err := v.loadWrap(ctx, s, id, c.id)
		if err != nil {
			return nil, err
		}
		if own.Data != nil {
			wraps = append(wraps, keyring.OwnWrap{KeyID: id, Wrap: own.Data})
		}
	}
	return wraps, v.mayRead(ctx, c.machine(), s) // it may have lost the right while the store was read
}

func (c *Client) dropWrap(ctx context.Context, scope keyring.Scope, id keyring.KeyID) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.vault.update(ctx, scope, func(tx *txn) error {
		own, size, err := c.vault.loadWrap(ctx, tx.shelf, id, c.id)
		if own.Data != nil && (scope.IsLog() || id == tx.KeyID) {
			tx.putWrap(id, c.id, wrap{}, size)
			c.vault.Audit.Refuse(c.machine().Subject(), "unwrap "+string(scope), c.machine().Subject(),
				protocol.Errorf(protocol.InvalidState, "its wrap of the key %v does not open, and is to be made again", id))
		}
		return err
	})
}

// Wraps stores those of a machine that holds the key, and says which are still due.
func (c *Client) Wraps(ctx context.Context, brought keyring.Wraps) (due keyring.WrapsDue, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	v, m := c.vault, c.machine()
	if err := checkWraps(brought.Wraps); err != nil {
		return due, err
	}
	if own := brought.Wraps[c.id]; own != nil && brought.Scope.IsLog() {
		if err := v.update(ctx, brought.Scope, func(tx *txn) error { return v.introduceKey(ctx, tx, m, brought.KeyID, own) }); err != nil {
			return due, err
		}
	}
	s, err := v.open(ctx, brought.Scope)
	if err != nil {
		return due, err
	}
	own, _, err := v.loadWrap(ctx, s, brought.KeyID, c.id)
	switch {
	case err != nil:
	case own.Data == nil, !s.scope.IsLog() && brought.KeyID != s.KeyID:
		err = protocol.Errorf(protocol.NotFound, "%s does not hold that key of %s", m.Name, s.scope)
	case own.Own:
		err = checkConnected(m)
	default:
		err = v.mayRead(ctx, m, s)
	}
	if err != nil {
		return due, err
	}
	readers, err := v.readers(ctx, s)
	if err != nil {
		return due, err
	}
	maps.DeleteFunc(brought.Wraps, func(id string, _ []byte) bool { return readers[id] == nil })
	if err := v.addWraps(ctx, s, brought.KeyID, brought.Wraps); err != nil {
		return due, err
	}
	holders, err := v.holders(ctx, s, brought.KeyID)
	if err != nil {
		return due, err
	}
	for id := range holders {
		due.Exposed = due.Exposed || id != c.id && readers[id] == nil
	}
	due.Own = own.Data
	due.Readers, err = c.Cards(ctx, lacking(readers, holders))
	return due, err
}

func checkWraps(wraps map[string][]byte) error {
	for _, data := range wraps {
		if len(data) != keyring.WrapSize {
			return protocol.Errorf(protocol.InvalidRequest, "a wrap has %d bytes", keyring.WrapSize)
		}
	}
	return checkBatch(len(wraps))
}

// introduceKey takes a key from its author, or after a restore from any reader that has it.
func (v *Vault) introduceKey(ctx context.Context, tx *txn, m *registry.Machine, id keyring.KeyID, own []byte) error {
	held, size, err := v.loadWrap(ctx, tx.shelf, id, m.Member())
	if err != nil || held.Data != nil {
		return err
	}
	known, err := v.Store.Get(ctx, tx.key(keyFolder+id.String()))
	if err != nil {
		return err
	}
	// A new key costs a wrap for every reader, so it takes the right to write, or a change with a receipt.
	if err := v.mayWrite(m, tx.shelf); err != nil && (known.Revision == 0 || v.mayRead(ctx, m, tx.shelf) != nil) {
		return err
	}
	if known.Revision == 0 {
		if err := v.checkRoom(tx.shelf, keyring.WrapSize); err != nil {
			return err
		}
		tx.put(store.Put(known.Key, id))
		tx.UpdatedAt = time.Now()
	} else if err := v.checkWrapRoom(tx.shelf); err != nil {
		return err
	}
	tx.putWrap(id, m.Member(), wrap{Data: own, Own: true}, size)
	return nil
}

// checkWrapRoom lets a full log gain readers, but keeps a writer from multiplying its quota by their number.
func (v *Vault) checkWrapRoom(s *shelf) error {
	if s.scope.IsLog() && v.room(s) < -v.LogQuota {
		return v.checkRoom(s, keyring.WrapSize)
	}
	return nil
}

// addWraps replaces none, so that one holder cannot spoil another's work.
func (v *Vault) addWraps(ctx context.Context, s *shelf, id keyring.KeyID, wraps map[string][]byte) error {
	for recipients := range slices.Chunk(slices.Collect(maps.Keys(wraps)), store.MaxChanges-2) { // beside the head, and the events
		err := v.update(ctx, s.scope, func(tx *txn) error {
			if tx.Generation != s.Generation || tx.KeyID != s.KeyID {
				return protocol.Errorf(protocol.NotFound, "%s was removed or replaced meanwhile", s.scope)
			}
			for _, recipient := range recipients {
				held, size, err := v.loadWrap(ctx, tx.shelf, id, recipient)
				if err == nil && held.Data == nil {
					err = v.checkWrapRoom(tx.shelf)
					tx.putWrap(id, recipient, wrap{Data: wraps[recipient]}, size)
					v.noteReady(tx, recipient)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (v *Vault) holders(ctx context.Context, s *shelf, id keyring.KeyID) (map[string]wrap, error) {
	found := make(map[string]wrap)
	return found, store.Visit(ctx, v.Store, s.wrapKey(id, ""), "", func(recipient string, w wrap) (bool, error) {
		found[recipient] = w
		return true, nil
	})
}

// lacking returns a batch of the readers for whom a wrap can be made, and has not been.
func lacking(readers map[string]*registry.Machine, holders map[string]wrap) (ids []string) {
	now := time.Now()
	for id, m := range readers {
		if holders[id].Data == nil && isMember(m, now) && len(ids) < keyring.MaxBatch {
			ids = append(ids, id)
		}
	}
	return ids
}
