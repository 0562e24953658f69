package store

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/protocol/host"
)

// ErrWrongKey means that a record was encrypted under another key.
var ErrWrongKey = host.ErrWrongKey

// encrypted hides some records from whoever has only the store below. Its Snapshot is that store's, so backups hide
// them too.
type encrypted struct {
	Store
	aead     cipher.AEAD
	prefixes []string
}

// Encrypt returns a store that keeps the values under the prefixes with AES-256-GCM, each bound to its key.
func Encrypt(s Store, key [32]byte, prefixes ...string) Store {
	block, _ := aes.NewCipher(key[:]) // the size is right
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return &encrypted{Store: s, aead: aead, prefixes: prefixes}
}

func (e *encrypted) covers(key string, value []byte) bool {
	return value != nil && slices.ContainsFunc(e.prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
}

func (e *encrypted) open(entries []Entry) (err error) {
	for i, entry := range entries {
		if e.covers(entry.Key, entry.Value) {
			if entries[i].Value, err = e.aead.Open([]byte{}, nil, entry.Value, []byte(entry.Key)); err != nil {
				return fmt.Errorf("%w, at its record %s", ErrWrongKey, entry.Key)
			}
		}
	}
	return nil
}

func (e *encrypted) Get(ctx context.Context, key string) (Entry, error) {
	entry, err := e.Store.Get(ctx, key)
	entries := []Entry{entry}
	if err == nil {
		err = e.open(entries)
	}
	return entries[0], err
}

func (e *encrypted) Scan(ctx context.Context, prefix, after string, limit int) ([]Entry, error) {
	entries, err := e.Store.Scan(ctx, prefix, after, limit)
	if err != nil {
		return nil, err
	}
	return entries, e.open(entries)
}

func (e *encrypted) Pages(ctx context.Context, prefix, after string) iter.Seq2[[]Entry, error] {
	return func(yield func([]Entry, error) bool) {
		for entries, err := range e.Store.Pages(ctx, prefix, after) {
			if err == nil {
				err = e.open(entries)
			}
			if !yield(entries, err) {
				return
			}
		}
	}
}

func (e *encrypted) Commit(ctx context.Context, conditions []Condition, changes []Change) (int64, error) {
	changes = slices.Clone(changes)
	for i, change := range changes {
		if e.covers(change.Key, change.Value) {
			changes[i].Value = e.aead.Seal(nil, nil, change.Value, []byte(change.Key))
		}
	}
	return e.Store.Commit(ctx, conditions, changes)
}

func (e *encrypted) Watch(ctx context.Context, prefix string, apply func(Update) error) error {
	return e.Store.Watch(ctx, prefix, func(update Update) error {
		if err := e.open(update.Entries); err != nil {
			return err
		}
		return apply(update)
	})
}
