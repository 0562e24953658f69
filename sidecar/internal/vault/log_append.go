package vault

import (
	"errors"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const (
	maxDocLength = 256
	// maxKeyUses is far below what AES-GCM allows one key with random nonces (NIST SP 800-38D, section 8.3).
	maxKeyUses = 1 << 24
	// From so many waiting changes of its own in a log, a machine adds no further one.
	maxWaitingAppended = 1024
)

func checkDoc(doc string) error {
	if doc == "" || len(doc) > maxDocLength || !utf8.ValidString(doc) || strings.ContainsFunc(doc, unicode.IsControl) {
		return protocol.Errorf(protocol.InvalidRequest, `"doc" must be text of 1 to %d bytes, with no control character`, maxDocLength)
	}
	return nil
}

func checkContent(content keyring.Content) error {
	if !slices.Contains([]localapi.Kind{localapi.KindCreate, localapi.KindChange, localapi.KindSnapshot, localapi.KindDelete}, localapi.Kind(content.Kind)) {
		return protocol.Errorf(protocol.InvalidRequest, `"kind" is %.40q, and must be create, change, snapshot or delete`, content.Kind)
	}
	return checkDoc(content.Doc)
}

// parseDeps keeps nil, which asks for the document's heads, apart from an empty list.
func parseDeps(texts []string) ([]keyring.Hash, error) {
	if len(texts) > protocol.MaxDeps {
		return nil, protocol.Errorf(protocol.TooLarge, "a change builds on at most %d others", protocol.MaxDeps)
	}
	if texts == nil {
		return nil, nil
	}
	deps := []keyring.Hash{}
	for _, text := range texts {
		hash, err := keyring.ParseHash(text)
		if err != nil {
			return nil, protocol.Errorf(protocol.InvalidRequest, `"deps": %v`, err)
		}
		if !slices.Contains(deps, hash) {
			deps = append(deps, hash)
		}
	}
	return deps, nil
}

// Append implements server.Logs.
func (v *Vault) Append(app server.App, name string, change localapi.Change) (string, error) {
	content := keyring.Content{Doc: change.Doc, Kind: string(change.Kind), Payload: change.Payload}
	deps, err := parseDeps(change.Deps)
	if err == nil {
		err = checkContent(content)
	}
	if err == nil {
		_, err = v.Uplink.Keyring()
	}
	if err != nil {
		return "", err
	}
	l, err := v.follow(app, name)
	if err != nil {
		return "", err
	}
	var hash keyring.Hash
	write := func(book *ledger) (err error) { hash, err = l.append(book, content, deps); return err }
	if err = l.update(write); errors.Is(err, protocol.TooLarge) {
		l.refresh(l.ctx) // no news comes of the room that the removal of another log makes
		err = l.update(write)
	}
	if err != nil {
		return "", err
	}
	v.appends.Add(1)
	l.stir()
	return hash.String(), nil
}

func (l *log) append(book *ledger, content keyring.Content, deps []keyring.Hash) (keyring.Hash, error) {
	if deps == nil {
		deps = book.heads(content.Doc, protocol.MaxDeps)
	} else if min(book.Waiting, book.Unsent) >= maxWaitingAppended && slices.ContainsFunc(deps, func(dep keyring.Hash) bool { return book.place(dep).Number == 0 }) {
		return keyring.Hash{}, protocol.Errorf(protocol.TooLarge, "the limit of %d changes that wait for others is reached", maxWaitingAppended).
			WithHint(`name only changes that this machine has, or leave "deps" out`)
	}
	key, fresh := book.dataKey(book.KeyID), book.KeyUses == 0 || book.KeyUses >= maxKeyUses
	if fresh {
		key = keyring.NewDataKey()
	}
	item := keyring.Item{Scope: l.scope, Author: l.holdings.self.ID, UnixMilli: time.Now().UnixMilli(), Deps: deps, Generation: book.Generation}
	item.Renamed = l.holdings.renamed.Load()
	signed := item.Seal(content, key, l.holdings.signer)
	item, err := signed.Item()
	if err == nil {
		err = l.checkRoom(book, int64(len(signed.Body)))
	}
	if err != nil {
		return keyring.Hash{}, err
	}
	if fresh {
		book.KeyID, book.KeyUses = item.KeyID, 0
		book.addKey(item.KeyID, key)
		state.Write(book.Tx, book.key(shareFolder, item.KeyID.String()), item.KeyID)
	}
	book.KeyUses++
	added := arrival{signed, item, signed.Hash()}
	book.add(added)
	return added.hash, nil
}

func (l *log) checkRoom(book *ledger, size int64) error {
	if quota := l.holdings.Backlog; state.Read[int64](book.Tx, backlogKey)+size > quota {
		return protocol.Errorf(protocol.TooLarge, "this machine's unsent changes are at their quota of %v", protocol.Size(quota)).
			WithHint("see why they are unsent (qmesh log list), or raise backlog_quota in the sidecar's config")
	}
	if known := l.broker.Load(); known != nil && book.UnsentBytes+size > known.Room {
		return protocol.Errorf(protocol.TooLarge, "the log %s is at its quota on the broker, which leaves it %v", l.name, protocol.Size(max(known.Room, 0))).
			WithHint("raise log_quota or storage_quota in the broker's config, or go on in another log")
	}
	return nil
}
