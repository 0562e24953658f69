package registry

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	tokenIDSize   = 6
	maxNoteLength = 200
)

// Token is a provisioning token's record. It holds the token's key, not the token.
type Token struct {
	ID         string       `cbor:"1,keyasint"`
	Key        pki.TokenKey `cbor:"2,keyasint"`
	Note       string       `cbor:"3,keyasint,omitempty"`
	Configured bool         `cbor:"4,keyasint,omitempty"`
	CreatedAt  time.Time    `cbor:"5,keyasint"`

	// An invite works for one key, and ends. A token with terms may end too.
	Invite    *Admission `cbor:"6,keyasint,omitempty"`
	UsedBy    string     `cbor:"7,keyasint,omitempty"`
	ExpiresAt time.Time  `cbor:"8,keyasint,omitzero"`

	By audit.Subject `cbor:"9,keyasint,omitzero"`

	Terms *TokenTerms `cbor:"10,keyasint,omitempty"`
}

// Expired reports whether it is as good as deleted: an invite that has ended, or a token that did so long ago.
func (t *Token) Expired(now time.Time) bool {
	if t.Terms != nil {
		return t.Ended(now) != "" && now.Sub(t.endsAt()) > endedMemory
	}
	return t.pastEnd(now)
}

// TokenNamed returns the token that a TLS server name was derived from, or nil.
func (r *Registry) TokenNamed(serverName string) *Token {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if token := r.view.tokenNames[serverName]; token != nil && !token.Expired(time.Now()) {
		return token
	}
	return nil
}

// Tokens returns the provisioning tokens in the order of their IDs.
func (r *Registry) Tokens() []*Token {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.view.tokens), func(a, b *Token) int { return strings.Compare(a.ID, b.ID) })
}

// Waiting returns how many machines from a token were never approved.
func (r *Registry) Waiting(tokenID string) int {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.view.waiting[tokenID]
}

// CreateToken returns a new provisioning token, which cannot be had again, and its record.
func (r *Registry) CreateToken(ctx context.Context, actor Actor, order TokenOrder) (string, *Token, error) {
	if len(order.Note) > maxNoteLength {
		return "", nil, protocol.Errorf(protocol.TooLarge, "a token's note has at most %d bytes", maxNoteLength)
	}
	secret := pki.NewProvisioningToken()
	token := &Token{Key: pki.DeriveTokenKey(secret), Note: order.Note}
	return secret, token, r.update(ctx, func(tx *txn) (err error) {
		if token.Terms, err = order.terms(tx.roles, actor); err != nil {
			return err
		}
		if maker := tx.machines[actor.Subject.ID]; maker != nil && token.Approves() {
			token.Terms.ByHost = maker.host()
		}
		if order.Lifetime != 0 {
			token.ExpiresAt = tx.now.Add(order.Lifetime)
		}
		return tx.addToken(actor, token)
	})
}

func (tx *txn) addToken(actor Actor, token *Token) error {
	if len(tx.tokens) >= protocol.MaxTokens {
		ended := tx.longestEnded(tx.now)
		if ended == nil {
			return errTooManyTokens()
		}
		tx.delete(ended.storeKey())
	}
	token.ID, token.CreatedAt, token.By = pki.NewID(tokenIDSize), tx.now, actor.Subject
	put(tx, token.storeKey(), token)
	if token.Invite == nil {
		tx.audit(actor.Subject, MsgCreateToken, nil, "provisioning token %s%s", token.ID, token.describeTerms())
	} else {
		tx.audit(actor.Subject, MsgCreateInvite, &Machine{Name: token.Invite.Name}, "invite %s%v", token.ID, token.Invite)
	}
	return nil
}

func errTooManyTokens() error {
	return protocol.Errorf(protocol.TooLarge, "the limit of %d provisioning tokens is reached", protocol.MaxTokens).
		WithHint("revoke some: qmesh admin token list")
}

// RevokeToken deletes a token that the admin API made, and revokes the machines from it that were never let in.
func (r *Registry) RevokeToken(ctx context.Context, actor Actor, id string) error {
	return r.revokeToken(ctx, actor, id, false)
}

// revokeToken deletes the token last, so that work cut short by a crash can be repeated.
func (r *Registry) revokeToken(ctx context.Context, actor Actor, id string, configured bool) error {
	for done := false; !done; {
		err := r.update(ctx, func(tx *txn) error {
			switch token := tx.tokens[id]; {
			case token == nil:
				return protocol.Errorf(protocol.NotFound, "there is no provisioning token with that ID").WithHint("run: qmesh admin token list")
			case token.Configured && !configured:
				return protocol.Errorf(protocol.Conflict, "the token %s comes from the broker's config", id).
					WithHint("take it out of provision_tokens and reload the broker")
			}
			for _, m := range tx.listed {
				if m.TokenID == id && !m.WasLetIn && !m.Revoked && !tx.full() {
					tx.putMachine(revoked(m))
					tx.audit(actor.Subject, protocol.MsgAdminRevoke, m, "revoked with its provisioning token %s", id)
				}
			}
			if done = !tx.full(); done {
				tx.delete(tx.tokens[id].storeKey())
				tx.audit(actor.Subject, MsgRevokeToken, nil, "provisioning token %s", id)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// ConfigureTokens makes the config's tokens the stored ones. One that has left the config is revoked.
func (r *Registry) ConfigureTokens(ctx context.Context, secrets []string) error {
	wanted := make(map[string]pki.TokenKey)
	for _, secret := range secrets {
		key := pki.DeriveTokenKey(secret)
		wanted[key.ServerName] = key
	}
	if !r.hasRoomFor(wanted) {
		return errTooManyTokens()
	}
	for _, key := range wanted {
		err := r.update(ctx, func(tx *txn) error {
			if tx.tokenNames[key.ServerName] != nil {
				return nil
			}
			return tx.addToken(BrokerActor, &Token{Key: key, Configured: true})
		})
		if err != nil {
			return err
		}
	}
	for _, token := range r.Tokens() {
		if _, stays := wanted[token.Key.ServerName]; token.Configured && !stays {
			if err := r.revokeToken(ctx, BrokerActor, token.ID, true); err != nil && !errors.Is(err, protocol.NotFound) { // else another broker was first
				return err
			}
		}
	}
	return nil
}

// hasRoomFor takes tokens by their server names, and counts those that are not stored yet.
func (r *Registry) hasRoomFor(wanted map[string]pki.TokenKey) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	count := len(r.view.tokens)
	for name := range wanted {
		if r.view.tokenNames[name] == nil {
			count++
		}
	}
	for _, token := range r.view.tokens {
		if token.Ended(time.Now()) != "" { // it would give way
			count--
		}
	}
	return count <= protocol.MaxTokens
}
