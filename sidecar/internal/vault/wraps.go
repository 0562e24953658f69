package vault

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/state"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// maxOrders bounds the queue. The broker asks again for what is still pending.
const maxOrders = 4096

// order is a key that the broker wants wrapped for more readers.
type order struct {
	scope keyring.Scope
	id    keyring.KeyID
}

type orders struct {
	*syncer
	open sync.Mutex
	due  map[order]struct{}
}

func (o *orders) add(next order) {
	o.open.Lock()
	defer o.open.Unlock()
	if o.due == nil {
		o.due = make(map[order]struct{})
	}
	if len(o.due) < maxOrders {
		o.due[next] = struct{}{}
	}
	o.stir()
}

func (h *holdings) fillOrders(ctx context.Context, s *uplink.Session) error {
	h.orders.open.Lock()
	due := h.orders.due
	h.orders.due = nil
	h.orders.open.Unlock()
	var faults error
	for o := range due {
		if _, err := h.share(ctx, s, o.scope, o.id, nil); !errors.Is(err, protocol.NotFound) { // else it was replaced meanwhile
			faults = errors.Join(faults, err)
		}
	}
	return faults
}

func (h *holdings) roots() pki.Roots {
	self, _ := h.Uplink.Keyring() // they change when the mesh changes its CA
	return self.Roots
}

func (h *holdings) ownWrap(scope keyring.Scope, key keyring.DataKey) (map[string][]byte, error) {
	wrap, err := key.Wrap(scope, h.self.ID, h.self.Card.Receive)
	return map[string][]byte{h.self.ID: wrap}, err
}

// share wraps a key for each reader that the broker names and a certificate vouches for. Without the key, it works from
// this machine's own wrap. It reports whether a machine that may no longer read has the key.
func (h *holdings) share(ctx context.Context, s *uplink.Session, scope keyring.Scope, id keyring.KeyID, key *keyring.DataKey) (exposed bool, err error) {
	brought := keyring.Wraps{Scope: scope, KeyID: id}
	if key != nil {
		if brought.Wraps, err = h.ownWrap(scope, *key); err != nil {
			return false, err
		}
	}
	for {
		due, err := uplink.Ask[keyring.WrapsDue](ctx, s, keyring.MsgWraps, brought)
		if err != nil || len(due.Readers) == 0 {
			return due.Exposed, err
		}
		if key == nil {
			own, err := h.self.Private.Unwrap(scope, id, h.self.ID, due.Own)
			if err != nil {
				return false, err
			}
			key = &own
		}
		brought.Wraps = make(map[string][]byte)
		for _, card := range due.Readers {
			// A reader whose card is from a dropped CA stays pending until it has signed a new one.
			if reader, err := card.Verify(h.roots()); err == nil {
				if brought.Wraps[reader.ID], err = key.Wrap(scope, reader.ID, card.Receive); err != nil {
					return false, err
				}
			}
		}
		if len(brought.Wraps) == 0 {
			return due.Exposed, nil
		}
	}
}

// arrival is an item from the broker that was verified.
type arrival struct {
	keyring.Signed
	item keyring.Item
	hash keyring.Hash
}

// verify checks each item's signature and receipt. It fetches and stores the cards of authors that are new here.
func (h *holdings) verify(ctx context.Context, s *uplink.Session, scope keyring.Scope, receiptKey []byte, items ...keyring.Signed) ([]arrival, error) {
	arrivals, authors := make([]arrival, len(items)), make(map[string]keyring.Member)
	renamed := make(map[string]uint64)
	for i, signed := range items {
		item, err := signed.Item()
		if err != nil {
			return nil, err
		}
		arrivals[i], authors[item.Author] = arrival{signed, item, signed.Hash()}, keyring.Member{}
		renamed[item.Author] = max(renamed[item.Author], item.Renamed)
	}
	if err := h.findMembers(ctx, s, authors, renamed); err != nil {
		return nil, err
	}
	for _, a := range arrivals {
		if err := errors.Join(a.Verify(a.item, scope, authors[a.item.Author]), a.Receipt.Verify(receiptKey, a.hash)); err != nil {
			return nil, err
		}
	}
	return arrivals, nil
}

// findMembers fills in the map. A machine's keys, once known here, are never replaced. Only its name is, if the
// card is from before the certificate that renamed it.
func (h *holdings) findMembers(ctx context.Context, s *uplink.Session, members map[string]keyring.Member, renamed map[string]uint64) error {
	var unknown []string
	err := h.State.View(func(tx *state.Tx) error {
		for id := range members {
			members[id] = state.Read[keyring.Member](tx, memberPrefix+id)
			if members[id].ID == "" || renamed[id] != 0 && counterOf(members[id]) < renamed[id] {
				unknown = append(unknown, id)
			}
		}
		return nil
	})
	if err != nil || unknown == nil {
		return err
	}
	cards, err := uplink.Ask[[]keyring.Card](ctx, s, keyring.MsgCards, unknown)
	if err != nil {
		return err
	}
	found := make(map[string]keyring.Member)
	for _, card := range cards {
		member, err := card.Verify(h.roots())
		if err != nil {
			return err
		}
		if known := members[member.ID]; slices.Contains(unknown, member.ID) && (known.ID == "" || succeeds(member, known)) {
			found[member.ID] = member
		}
	}
	maps.Copy(members, found)
	return h.update(func(tx *state.Tx) error {
		for id, member := range found {
			state.Write(tx, memberPrefix+id, member)
		}
		return nil
	})
}
