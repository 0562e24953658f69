package vault

import (
	"cmp"
	"context"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// putAttempts bounds how often other writers may take the next version first.
const putAttempts = 16

// heldSecret is this machine's record of a secret. Its Version stays when the value goes, so that no older one passes.
type heldSecret struct {
	Version uint64          `cbor:"1,keyasint,omitempty"`
	Signed  *keyring.Signed `cbor:"2,keyasint,omitempty"`
	Key     keyring.DataKey `cbor:"3,keyasint,omitzero"`
	Escrow  bool            `cbor:"4,keyasint,omitempty"` // this machine put it there
	// Assigned is set from the moment that the broker names the secret as this machine's.
	Assigned bool `cbor:"5,keyasint,omitempty"`
}

func (v *Vault) openSecret(app server.App, name string) (*holdings, keyring.Scope, error) {
	scope := keyring.Secrets + keyring.Scope(name)
	if err := cmp.Or(scope.Check(), v.Rules.MayUseSecret(app, name)); err != nil {
		return nil, scope, err
	}
	h, err := v.open()
	return h, scope, err
}

func (h *holdings) secret(scope keyring.Scope) (heldSecret, error) {
	return state.Get[heldSecret](h.State, secretPrefix+scope.Name())
}

// Secret implements server.Secrets.
func (v *Vault) Secret(ctx context.Context, app server.App, name string, after uint64, wait time.Duration) (secret localapi.Secret, err error) {
	h, scope, err := v.openSecret(app, name)
	if err != nil {
		return secret, err
	}
	h.secrets.refresh(ctx)
	var held heldSecret
	h.secrets.poll(ctx, wait, func() bool {
		held, err = h.secret(scope)
		if _, withdrawn := h.secrets.withdrawn.Load(scope); withdrawn {
			held = heldSecret{}
		}
		return err != nil || held.Signed != nil && held.Version > after
	})
	secret.Name = name
	switch {
	case err != nil, held.Assigned && held.Signed == nil:
		return secret, err
	case !held.Assigned:
		return secret, protocol.Errorf(protocol.NotFound, "this machine has no secret %s", name).
			WithHint("on the broker, run: qmesh admin secret assign %s %s", name, h.Uplink.Status().Name)
	}
	item, err := held.Signed.Item()
	if err != nil {
		return secret, err
	}
	content, err := item.Open(held.Key)
	secret.Version, secret.Value = held.Version, content.Payload
	return secret, err
}

// Put implements server.Secrets. It returns once every reader's wrap is made, so the machine may then go offline.
func (v *Vault) Put(ctx context.Context, app server.App, name string, value []byte, escrow bool) (localapi.Secret, error) {
	h, scope, err := v.openSecret(app, name)
	if err == nil {
		err = v.State.Probe() // or the mesh would get a version that its writer calls failed
	}
	if err != nil {
		return localapi.Secret{}, err
	}
	version, err := uplink.WithSession(ctx, v.Uplink, func(s *uplink.Session) (uint64, error) { return h.put(ctx, s, scope, value, escrow) })
	if err == nil {
		h.secrets.refresh(ctx)
	}
	return localapi.Secret{Name: name, Version: version}, err
}

func (h *holdings) put(ctx context.Context, s *uplink.Session, scope keyring.Scope, value []byte, escrow bool) (uint64, error) {
	held, err := h.secret(scope)
	if err != nil {
		return 0, err
	}
	terms, err := uplink.Ask[keyring.SecretAccepted](ctx, s, keyring.MsgSecretPut, keyring.SecretPut{Scope: scope})
	for attempt := 0; err == nil && attempt < putAttempts; attempt++ {
		next := heldSecret{Version: max(terms.Version, held.Version) + 1, Key: keyring.NewDataKey(), Escrow: escrow, Assigned: true}
		item := keyring.Item{Scope: scope, Author: h.self.ID, UnixMilli: time.Now().UnixMilli(), Version: next.Version}
		next.Signed = new(item.Seal(keyring.Content{Payload: value}, next.Key, h.signer))
		if terms, err = h.offer(ctx, s, scope, next, terms.EscrowKey, nil); err != nil || terms.Receipt == nil {
			continue
		}
		next.Signed.Receipt = terms.Receipt
		if held.Assigned || terms.Receipt.Creator == h.self.ID {
			err = h.storeSecret(scope, next)
		}
		return next.Version, err
	}
	return 0, cmp.Or[error](err, protocol.Errorf(protocol.Busy, "others keep replacing the secret %s", scope.Name()))
}

// offer sends a version, and wraps its key for the readers if the broker takes it.
func (h *holdings) offer(ctx context.Context, s *uplink.Session, scope keyring.Scope, secret heldSecret, escrowKey []byte, cards []keyring.Card) (terms keyring.SecretAccepted, err error) {
	put := keyring.SecretPut{Scope: scope, Signed: secret.Signed, Cards: cards}
	if put.Wraps, err = h.ownWrap(scope, secret.Key); err == nil && secret.Escrow && escrowKey != nil {
		put.Wraps[keyring.Escrow], err = secret.Key.Wrap(scope, keyring.Escrow, escrowKey)
	}
	if err == nil {
		terms, err = uplink.Ask[keyring.SecretAccepted](ctx, s, keyring.MsgSecretPut, put)
	}
	if err == nil && terms.Receipt != nil {
		_, _ = h.share(ctx, s, scope, secret.Key.ID(scope), &secret.Key) // what this leaves is pending, and the broker asks for it
	}
	return terms, err
}
