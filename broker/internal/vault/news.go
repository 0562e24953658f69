package vault

import (
	"slices"
	"sync"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// maxSubscriptions leaves a link room for all that its machine may follow and be assigned.
const maxSubscriptions = protocol.MaxFollowedLogs + protocol.MaxSecrets

// Client is one link of a sidecar.
type Client struct {
	vault   *Vault
	id      string
	notify  func(keyring.News)
	writing sync.Mutex // a link's changes take turns, since each costs a disk flush

	// Guarded by the vault's lock.
	subscribed map[keyring.Scope]struct{}
	fetched    map[keyring.Scope]uint64 // the versions of secrets whose fetch was audited
	reached    map[keyring.Scope]place
}

// interest is which news of a scope a link gets.
type interest int

const (
	everyChange interest = iota
	// termsOnly is for a machine that may not read: it hears of a removal, and of other readers or roles.
	termsOnly
)

// Attach returns a link's client, which must be closed. Notify must not block.
func (v *Vault) Attach(member string, notify func(keyring.News)) *Client {
	c := &Client{vault: v, id: member, notify: notify}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.clients[c.id] = append(v.clients[c.id], c)
	v.stir()
	return c
}

// Close follows the last of the client's requests.
func (c *Client) Close() {
	v := c.vault
	v.mu.Lock()
	defer v.mu.Unlock()
	v.clients[c.id] = slices.DeleteFunc(v.clients[c.id], func(other *Client) bool { return other == c })
	if len(v.clients[c.id]) == 0 {
		delete(v.clients, c.id)
	}
	if c.reached != nil {
		nudge(v.parted)
	}
	for scope := range c.subscribed {
		delete(v.subscribers[scope], c)
		if len(v.subscribers[scope]) == 0 {
			delete(v.subscribers, scope)
		}
	}
}

// machine returns the client's record as it is now. One that is gone has no right.
func (c *Client) machine() *registry.Machine {
	if m := c.vault.Registry.MachineOf(c.id); m != nil {
		return m
	}
	return &registry.Machine{ID: c.id, Revoked: true}
}

// subscribe comes before the reading that it is for, so that no change falls between the two.
func (c *Client) subscribe(scope keyring.Scope) {
	v := c.vault
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(c.subscribed) >= maxSubscriptions {
		return
	}
	if c.subscribed == nil {
		c.subscribed = make(map[keyring.Scope]struct{})
	}
	if v.subscribers[scope] == nil {
		v.subscribers[scope] = make(map[*Client]interest)
	}
	c.subscribed[scope], v.subscribers[scope][c] = struct{}{}, everyChange
}

// hush keeps from a machine that may not read a scope when others write to it.
func (c *Client) hush(scope keyring.Scope) {
	v := c.vault
	v.mu.Lock()
	defer v.mu.Unlock()
	if _, waits := c.subscribed[scope]; waits {
		v.subscribers[scope][c] = termsOnly
	}
}

// announce tells each subscriber once. It runs under the lock.
func (v *Vault) announce(scope keyring.Scope, newTerms bool) {
	for c, wants := range v.subscribers[scope] {
		if newTerms || wants == everyChange {
			delete(c.subscribed, scope)
			delete(v.subscribers[scope], c)
			c.notify(keyring.News{Scope: scope})
		}
	}
	if len(v.subscribers[scope]) == 0 {
		delete(v.subscribers, scope)
	}
}

func (v *Vault) announceAll() {
	for scope := range v.subscribers {
		v.announce(scope, true)
	}
}

// linked reports whether the machine has a link to this broker.
func (v *Vault) linked(member string) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.clients[member]) > 0
}

// tell reports whether the machine has a link to this broker.
func (v *Vault) tell(member string, news keyring.News) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, c := range v.clients[member] {
		c.notify(news)
	}
	return len(v.clients[member]) > 0
}

func (v *Vault) stir() { nudge(v.wake) }

func nudge(sleeper chan<- struct{}) {
	select {
	case sleeper <- struct{}{}:
	default:
	}
}
