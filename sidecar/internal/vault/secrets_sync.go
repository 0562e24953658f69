package vault

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

type secrets struct {
	*syncer
	// mended is the link on which the secrets that its broker does not list were offered to it. The round owns it.
	mended *uplink.Session
	// withdrawn has the scopes that are no longer this machine's, and that the disk has refused to delete.
	withdrawn sync.Map
}

func (h *holdings) syncSecrets(ctx context.Context, s *uplink.Session) error {
	var names []string
	if err := h.State.View(func(tx *state.Tx) error { names = tx.Keys(secretPrefix, "", math.MaxInt); return nil }); err != nil {
		return err
	}
	list, err := uplink.Ask[[]keyring.Assignment](ctx, s, keyring.MsgSecretList, struct{}{})
	if err != nil {
		return err
	}
	var faults error
	listed := make(map[string]bool)
	for _, a := range list {
		listed[a.Scope.Name()] = true
	}
	for _, name := range names {
		if !listed[name] && h.secrets.mended != s {
			list = append(list, keyring.Assignment{Scope: keyring.Secrets + keyring.Scope(name)})
		}
	}
	for _, a := range list {
		if err := h.syncSecret(ctx, s, a); err != nil {
			faults = errors.Join(faults, fmt.Errorf("the secret %s: %w", a.Scope.Name(), err))
		}
	}
	if faults == nil {
		h.secrets.mended = s
	}
	return faults
}

func (h *holdings) syncSecret(ctx context.Context, s *uplink.Session, a keyring.Assignment) error {
	held, err := h.secret(a.Scope)
	if !a.Ended && a.Version == held.Version {
		h.secrets.withdrawn.Delete(a.Scope)
	}
	switch {
	case err != nil || a.Scope.IsLog() || a.Scope.Check() != nil:
		return err
	case a.Ended && held.Assigned:
		h.secrets.withdrawn.Store(a.Scope, true)
		return h.storeSecret(a.Scope, heldSecret{Version: held.Version})
	case a.Ended:
	case a.Version < held.Version && held.Signed != nil:
		return h.mendSecret(ctx, s, a.Scope, held)
	case a.Version == 0, a.Version == held.Version && held.Signed != nil:
	case a.Ready:
		return h.fetchSecret(ctx, s, a.Scope, held.Version)
	case !held.Assigned:
		return h.storeSecret(a.Scope, heldSecret{Version: held.Version, Assigned: true})
	}
	return nil
}

// storeSecret keeps a later version that has come meanwhile.
func (h *holdings) storeSecret(scope keyring.Scope, next heldSecret) error {
	news := false
	err := h.update(func(tx *state.Tx) error {
		held := state.Read[heldSecret](tx, secretPrefix+scope.Name())
		same := next.Version == held.Version
		news = next.Signed != nil && (next.Version > held.Version || same && held.Signed == nil)
		// A sync may fetch a version before its own put stores it, and only the put knows of the escrow.
		if news || same && (next.Escrow || next.Signed == nil && next.Assigned != held.Assigned) {
			state.Write(tx, secretPrefix+scope.Name(), next)
			if held.Signed != nil {
				tx.Erase()
			}
		}
		return nil
	})
	if err == nil {
		h.secrets.withdrawn.Delete(scope)
	}
	h.secrets.signal()
	if err == nil && news {
		h.SecretReady(localapi.Secret{Name: scope.Name(), Version: next.Version})
	}
	return err
}

func (h *holdings) fetchSecret(ctx context.Context, s *uplink.Session, scope keyring.Scope, least uint64) error {
	if h.State.Fault() != nil { // each fetch is audited, so none is made in vain
		if err := h.State.Probe(); err != nil {
			return err
		}
	}
	secret, err := uplink.Ask[keyring.Secret](ctx, s, keyring.MsgSecretGet, scope)
	if err != nil || secret.Wrap == nil {
		return err
	}
	arrivals, err := h.verify(ctx, s, scope, secret.ReceiptKey, secret.Signed)
	if err != nil {
		return err
	}
	item := arrivals[0].item
	if item.Version < least {
		return protocol.Errorf(protocol.InvalidState, "the broker has version %d, and this machine has had version %d", item.Version, least).
			WithHint("put the secret again until its version is higher")
	}
	key, err := h.self.Private.Unwrap(scope, item.KeyID, h.self.ID, secret.Wrap)
	if err != nil {
		_, untold := uplink.Ask[[]keyring.OwnWrap](ctx, s, keyring.MsgKeys, keyring.KeyQuery{Scope: scope, Broken: []keyring.KeyID{item.KeyID}})
		return errors.Join(err, untold)
	}
	if _, err := item.Open(key); err != nil {
		return fmt.Errorf("version %d does not decrypt: %w", item.Version, err)
	}
	return h.storeSecret(scope, heldSecret{Version: item.Version, Signed: &secret.Signed, Key: key, Assigned: true})
}

// mendSecret brings a restored broker the version that it has lost.
func (h *holdings) mendSecret(ctx context.Context, s *uplink.Session, scope keyring.Scope, held heldSecret) error {
	item, err := held.Signed.Item()
	if err != nil {
		return err
	}
	author, err := state.Get[keyring.Member](h.State, memberPrefix+item.Author)
	if err != nil {
		return err
	}
	var terms keyring.SecretAccepted
	if held.Escrow { // a machine that may no longer write gets no key for it
		terms, _ = uplink.Ask[keyring.SecretAccepted](ctx, s, keyring.MsgSecretPut, keyring.SecretPut{Scope: scope})
	}
	_, err = h.offer(ctx, s, scope, held, terms.EscrowKey, []keyring.Card{author.Card})
	return err
}
