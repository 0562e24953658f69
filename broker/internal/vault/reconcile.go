package vault

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

const (
	// The reconciler rests for several times as long as it has worked, so that it takes a bounded share of the broker.
	restFactor = 4
	leastRest  = 20 * time.Millisecond
	// retryPace is how soon another holder is asked, if the first has done nothing.
	retryPace = 5 * time.Second
	// maxOrders bounds the keys that one pass asks for, and so what a holder's queue must take.
	maxOrders = 256
)

// survey is who lacks a scope's keys. A wrap is pending for as long as the stored readers have one that the stored
// wraps do not, so no crash can lose one.
type survey struct {
	readers  map[string]*registry.Machine
	keys     int
	pending  map[string]int // by reader: how many keys it lacks
	gaps     []gap          // of those that this broker can have closed now, at most maxOrders
	seen     int            // how many such there are
	closable bool           // of a secret: some broker can have its gap closed now
}

// draw keeps each gap with the same chance, so that keys which a holder never wraps cannot crowd out the others.
func (found *survey) draw(g gap) {
	found.seen++
	if len(found.gaps) < maxOrders {
		found.gaps = append(found.gaps, g)
	} else if i := rand.N(found.seen); i < maxOrders {
		found.gaps[i] = g
	}
}

// gap is a key that some reader lacks.
type gap struct {
	id      keyring.KeyID
	lacking []string // of those readers, a batch for whom it can be wrapped now
	holders []string // the machines that could do so
	escrow  []byte
}

// canClose reports whether some broker can have the gap closed now.
func (v *Vault) canClose(g gap) bool {
	return len(g.lacking) > 0 && (g.escrow != nil || slices.ContainsFunc(g.holders, v.Online))
}

func (v *Vault) survey(ctx context.Context, s *shelf) (found survey, err error) {
	if found.readers, err = v.readers(ctx, s); err != nil {
		return found, err
	}
	found.pending = make(map[string]int)
	look := func(_ string, id keyring.KeyID) (bool, error) {
		holders, err := v.holders(ctx, s, id)
		found.keys++
		whole := true
		for reader := range found.readers {
			if holders[reader].Data == nil {
				found.pending[reader]++
				whole = false
			}
		}
		if !whole {
			g := gap{id, lacking(found.readers, holders), v.able(found.readers, holders), holders[keyring.Escrow].Data}
			found.closable = found.closable || !s.scope.IsLog() && v.canClose(g)
			if len(g.lacking) > 0 && (g.escrow != nil || slices.ContainsFunc(g.holders, v.linked)) {
				found.draw(g)
			}
		}
		return true, err
	}
	if s.scope.IsLog() {
		err = store.Visit(ctx, v.Store, s.key(keyFolder), "", look)
	} else {
		_, err = look("", s.KeyID)
	}
	return found, err
}

// able returns the holders that may work from their wrap, in no fixed order.
func (v *Vault) able(readers map[string]*registry.Machine, holders map[string]wrap) (ids []string) {
	now := time.Now()
	for id, w := range holders {
		if w.Data != nil && isMember(v.Registry.MachineOf(id), now) && (w.Own || readers[id] != nil) {
			ids = append(ids, id)
		}
	}
	return ids
}

// reconcile looks again whenever keys, readers or links have changed.
func (v *Vault) reconcile(ctx context.Context) {
	for roles := v.Registry.Roles(); ctx.Err() == nil; {
		_, registryChanged := v.Registry.Revision()
		began := time.Now()
		v.mu.Lock()
		if now := v.Registry.Roles(); now != roles {
			roles = now
			v.announceAll()
		}
		scopes := slices.Collect(maps.Keys(v.scopes))
		v.mu.Unlock()
		var retry <-chan time.Time
		for _, scope := range scopes {
			asked, err := v.reconcileScope(ctx, scope)
			if err != nil && ctx.Err() == nil {
				v.Logger.Warn("cannot have keys wrapped", "for", scope, "error", err)
			}
			if retry == nil && (asked || err != nil) {
				retry = time.After(retryPace)
			}
		}
		select {
		case <-time.After(max(leastRest, restFactor*time.Since(began))):
		case <-ctx.Done():
		}
		select {
		case <-v.wake:
		case <-registryChanged:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

func (v *Vault) reconcileScope(ctx context.Context, scope keyring.Scope) (asked bool, err error) {
	v.mu.Lock()
	known := v.scopes[scope]
	v.mu.Unlock()
	if known == nil {
		return false, nil
	}
	var digest uint64
	if scope.IsLog() {
		digest = v.readerDigest(audience{log: scope})
	} else if known.where != "" {
		digest = v.readerDigest(audience{where: known.where})
	}
	v.mu.Lock()
	changed, regrouped := !known.surveyed, known.readers != digest
	if !changed && !regrouped && known.pending == 0 {
		v.mu.Unlock()
		return false, nil
	}
	if regrouped {
		v.announce(scope, true) // writers may need a new key, and a secret's reader may be one no more
	}
	known.surveyed, known.readers = true, digest
	v.mu.Unlock()

	var found survey
	s, err := v.open(ctx, scope)
	if err == nil && !scope.IsLog() && (changed || regrouped) {
		if known.where, err = v.selector(ctx, s); err == nil {
			err = v.match(ctx, scope)
		}
	}
	if err == nil && s.exists() {
		found, err = v.survey(ctx, s)
	}
	v.mu.Lock()
	known.surveyed, known.pending = known.surveyed && err == nil, 0
	for _, keys := range found.pending {
		known.pending += keys
	}
	v.mu.Unlock()
	if err != nil {
		return false, err
	}
	if changed && !scope.IsLog() { // one that was just assigned has not asked about the secret
		for id := range found.readers {
			v.tell(id, keyring.News{Scope: scope})
		}
	}
	return v.fill(ctx, s, found.gaps)
}

// fill closes the gaps from escrow, or asks for each a holder that has a link to this broker.
func (v *Vault) fill(ctx context.Context, s *shelf, gaps []gap) (asked bool, err error) {
	for _, g := range gaps {
		ask := func(id string) bool {
			m := v.Registry.MachineOf(id)
			return m != nil && m.Connected(time.Now()) && v.tell(id, keyring.News{Scope: s.scope, KeyID: &g.id})
		}
		if g.escrow == nil {
			asked = slices.ContainsFunc(g.holders, ask) || asked
		} else if err := v.wrapFromEscrow(ctx, s, g); err != nil && !errors.Is(err, protocol.NotFound) { // else it was replaced
			return slices.ContainsFunc(g.holders, ask), err
		}
	}
	return asked, ctx.Err()
}

func (v *Vault) wrapFromEscrow(ctx context.Context, s *shelf, g gap) error {
	key, err := v.Escrow.Unwrap(s.scope, g.id, keyring.Escrow, g.escrow)
	if err != nil {
		return err
	}
	wraps := make(map[string][]byte)
	for _, id := range g.lacking {
		member, err := v.Registry.Member(ctx, id)
		if err == nil {
			wraps[id], err = key.Wrap(s.scope, id, member.Card.Receive)
		}
		if err != nil {
			return err
		}
	}
	return v.addWraps(ctx, s, g.id, wraps)
}
