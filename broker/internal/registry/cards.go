package registry

import (
	"cmp"
	"context"
	"crypto/sha256"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
)

// cardPrefix lies outside the view. A card stays when its machine's record goes, since what that wrote does.
const cardPrefix = "card/"

// MachineOf returns the machine whose present host a member is, or nil.
func (r *Registry) MachineOf(member string) *Machine {
	if m := r.Machine(pki.MachineOf(member)); m != nil && m.Member() == member {
		return m
	}
	return nil
}

// Member returns a host's card, or the zero value.
func (r *Registry) Member(ctx context.Context, id string) (keyring.Member, error) {
	member, _, err := store.Load[keyring.Member](ctx, r.config.Store, cardPrefix+id)
	return member, err
}

// Remember stores a verified card unless its machine has one, and returns the one that stands.
func (r *Registry) Remember(ctx context.Context, member keyring.Member) (keyring.Member, error) {
	value, _, err := store.Ensure(ctx, r.config.Store, cardPrefix+member.ID, func() ([]byte, error) { return protocol.Marshal(member), nil })
	if err != nil {
		return member, err
	}
	return protocol.Unmarshal[keyring.Member](value)
}

// formerKeyring returns the fingerprint of a card that has outlived its machine's record, or that came back before it.
func (r *Registry) formerKeyring(ctx context.Context, id string) (string, error) {
	m := r.Machine(id)
	if m == nil || m.Keyring != "" {
		return "", nil
	}
	member, err := r.Member(ctx, m.Member())
	if member.ID == "" {
		return "", err
	}
	return member.Card.Fingerprint(), nil
}

// noteCard takes a machine's first keys, and later only a new signature on the same ones. Others would leave
// what it has written unverifiable, and so stop every new reader of those logs.
func (r *Registry) noteCard(tx *txn, m *Machine, encoded []byte, former string) error {
	sum := sha256.Sum256(encoded)
	if encoded == nil || m.CardSum == [8]byte(sum[:]) {
		return nil
	}
	card, err := protocol.Unmarshal[keyring.Card](encoded)
	if err != nil {
		return err
	}
	member, err := card.Verify(r.config.Authority.Roots())
	switch known := cmp.Or(m.Keyring, former); {
	case err != nil:
		return protocol.Errorf(protocol.InvalidRequest, "%v", err)
	case member.ID != m.Member():
		return protocol.Errorf(protocol.InvalidRequest, "the keys are another machine's")
	case known != "" && known != card.Fingerprint():
		return protocol.Errorf(protocol.Conflict, "%s has shown other keys before", m.Name).WithHint("run qmesh reset there, and enrol it again")
	}
	m.Keyring, m.CardSum = card.Fingerprint(), [8]byte(sum[:])
	put(tx, cardPrefix+m.Member(), member)
	return nil
}
