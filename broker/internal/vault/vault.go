// Package vault keeps the logs and secrets of a mesh, as ciphertext with the wrapped keys of its readers. All of it
// stays in the store; memory holds only each one's size, and who wants news of it.
package vault

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
)

// The keys. Every change to a scope also writes its head, on which it is conditional and which every broker watches.
const (
	headPrefix       = "vault/head/"       // SCOPE
	dataPrefix       = "vault/data/"       // SCOPE/GENERATION/, and then one of the folders below
	assignmentPrefix = "vault/assignment/" // MACHINE/SECRET

	changeFolder   = "change/"   // HASH
	indexFolder    = "index/"    // the count behind a push
	keyFolder      = "key/"      // KEY-ID
	wrapFolder     = "wrap/"     // KEY-ID/RECIPIENT
	readerFolder   = "reader/"   // MACHINE, of a secret
	valueKey       = "value"     // of a secret
	whereKey       = "where"     // likewise
	progressFolder = "progress/" // MACHINE, of a log; not under the head's condition
)

// Config is what a Vault works with.
type Config struct {
	Store      store.Store
	Registry   *registry.Registry
	Audit      *audit.Log
	Events     *events.Stream
	Logger     *slog.Logger
	Roots      pki.Roots
	ReceiptKey ed25519.PrivateKey
	Escrow     keyring.Private
	// Online reports whether a machine has a link to any broker.
	Online func(member string) bool
	// LogQuota bounds the bytes of one log, and Quota those of all logs and secrets, with the audit log.
	LogQuota, Quota int64
}

// Vault is safe for concurrent use.
type Vault struct {
	Config
	writing [64]sync.Mutex // by scope; they spare this broker's own changes the conflicts with each other
	seed    maphash.Seed
	wake    chan struct{} // of the reconciler
	parted  chan struct{} // a link has closed
	moving  chan struct{} // a reader has got further

	mu          sync.Mutex
	scopes      map[keyring.Scope]*summary
	used        int64
	logs        int
	clients     map[string][]*Client // by member, the newest last
	subscribers map[keyring.Scope]map[*Client]interest
	readerSets  *readerSets
	moved       map[string]progress // by key: what is yet to be stored
}

// head is the record of a log or a secret. Removal starts a new generation, so it stays.
type head struct {
	Generation uint64    `cbor:"1,keyasint,omitempty"`
	Bytes      int64     `cbor:"2,keyasint,omitempty"` // 0 while it does not exist
	UpdatedAt  time.Time `cbor:"3,keyasint"`
	Rewraps    uint64    `cbor:"4,keyasint,omitempty"` // rises with each change of keys, wraps or assignments

	Position keyring.Position `cbor:"5,keyasint,omitzero"` // of a log

	// Of a secret. Its version outlives a removal, since readers refuse a lower one.
	Version uint64        `cbor:"6,keyasint,omitempty"`
	KeyID   keyring.KeyID `cbor:"7,keyasint,omitzero"`
	Creator string        `cbor:"8,keyasint,omitempty"`
}

// shelf is one scope as of one reading of its head.
type shelf struct {
	head
	scope    keyring.Scope
	revision int64
}

func (s *shelf) exists() bool { return s.Bytes > 0 }

func (s *shelf) key(rest string) string {
	return dataPrefix + string(s.scope) + "/" + strconv.FormatUint(s.Generation, 10) + "/" + rest
}

// New returns a vault. Run must run for it to know sizes and bring news.
func New(config Config) *Vault {
	return &Vault{
		Config: config, seed: maphash.MakeSeed(), wake: make(chan struct{}, 1), scopes: make(map[keyring.Scope]*summary),
		clients: make(map[string][]*Client), subscribers: make(map[keyring.Scope]map[*Client]interest),
		parted: make(chan struct{}, 1), moving: make(chan struct{}, 1), moved: make(map[string]progress),
	}
}

// Run follows the store, and has pending wraps made, until ctx ends.
func (v *Vault) Run(ctx context.Context) error {
	g, running := errgroup.WithContext(ctx)
	g.Go(func() error { return v.Store.Watch(running, headPrefix, v.apply) })
	g.Go(func() error { v.reconcile(running); return nil })
	g.Go(func() error { v.keepProgress(running); return nil })
	if err := g.Wait(); ctx.Err() == nil {
		return fmt.Errorf("following the store: %w", err)
	}
	return nil
}

func (v *Vault) open(ctx context.Context, scope keyring.Scope) (s *shelf, err error) {
	if err := scope.Check(); err != nil {
		return nil, err
	}
	s = &shelf{scope: scope}
	s.head, s.revision, err = store.Load[head](ctx, v.Store, headPrefix+string(scope))
	return s, err
}

// txn collects one change to a scope.
type txn struct {
	*shelf
	changes  []store.Change
	events   []audit.Event
	happened []events.Event
}

// put counts the record toward the quotas.
func (tx *txn) put(change store.Change) {
	tx.write(change)
	tx.Bytes += sizeOf(change)
}

// write leaves the record out of the quotas.
func (tx *txn) write(change store.Change) { tx.changes = append(tx.changes, change) }

func sizeOf(change store.Change) int64 {
	if change.Value == nil {
		return 0
	}
	return int64(len(change.Key) + len(change.Value))
}

// update runs decide, perhaps more than once, and returns when what it decided is durable.
func (v *Vault) update(ctx context.Context, scope keyring.Scope, decide func(*txn) error) error {
	lock := &v.writing[maphash.Comparable(v.seed, scope)%uint64(len(v.writing))]
	lock.Lock()
	defer lock.Unlock()
	for ctx.Err() == nil {
		s, err := v.open(ctx, scope)
		if err != nil {
			return err
		}
		tx := &txn{shelf: s}
		if err := decide(tx); err != nil || len(tx.changes)+len(tx.events) == 0 {
			return err
		}
		tx.changes = append(tx.changes, store.Put(headPrefix+string(scope), tx.head))
		for _, event := range tx.events {
			tx.changes = append(tx.changes, v.Audit.Change(event))
		}
		tx.changes = append(tx.changes, v.Events.Changes(tx.happened)...)
		_, err = v.Store.Commit(store.Bulk(ctx), []store.Condition{{Key: headPrefix + string(scope), Revision: s.revision}}, tx.changes)
		if errors.Is(err, store.ErrConflict) {
			continue
		}
		if err != nil {
			return fmt.Errorf("writing to the broker's store: %w", err)
		}
		for _, event := range tx.events {
			v.Audit.Announce(event)
		}
		v.Events.Announce(tx.happened)
		return nil
	}
	return ctx.Err()
}

// room returns the bytes that the quotas leave a scope.
func (v *Vault) room(s *shelf) int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	room := v.Quota - v.Audit.Size() - v.used - s.Bytes
	if known := v.scopes[s.scope]; known != nil {
		room += known.bytes
	}
	if s.scope.IsLog() {
		room = min(room, v.LogQuota-s.Bytes)
	}
	return room
}

// checkRoom returns TooLarge unless a scope may grow by so many bytes.
func (v *Vault) checkRoom(s *shelf, bytes int64) error {
	switch room := v.room(s); {
	case s.scope.IsLog() && s.Bytes+bytes > v.LogQuota:
		return protocol.Errorf(protocol.TooLarge, "the log %s is at its quota of %v", s.scope.Name(), protocol.Size(v.LogQuota)).
			WithHint("raise log_quota in the broker's config, or go on in another log")
	case bytes > room:
		return protocol.Errorf(protocol.TooLarge, "logs, secrets and the audit log are at their quota of %v", protocol.Size(v.Quota)).
			WithHint("remove some (qmesh admin log list), or raise storage_quota in the broker's config")
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	count, most := v.logs, protocol.MaxLogs
	if !s.scope.IsLog() {
		count, most = len(v.scopes)-v.logs, protocol.MaxSecrets
	}
	if !s.exists() && count >= most {
		return protocol.Errorf(protocol.TooLarge, "a mesh has at most %d logs and %d secrets", protocol.MaxLogs, protocol.MaxSecrets)
	}
	return nil
}

// Usage returns the bytes of all logs and secrets, and the wraps that are pending.
func (v *Vault) Usage() (bytes int64, pending int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, known := range v.scopes {
		pending += known.pending
	}
	return v.used, pending
}
