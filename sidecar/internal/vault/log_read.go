package vault

import (
	"context"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// A page ends after so many changes, or once its payloads pass so many bytes.
const (
	maxPage     = 1000
	maxPageSize = 4 << 20
)

// reading follows a log, and gives its first sync a moment.
func (v *Vault) reading(ctx context.Context, app server.App, name string) (*log, error) {
	l, err := v.follow(app, name)
	if err != nil {
		return nil, err
	}
	if served, _, _ := l.look(); served == 0 || l.trouble() != nil {
		l.refresh(ctx)
	}
	return l, nil
}

// checkReadable lets a machine that may not read have what it holds, and returns the refusal if that is nothing.
func (l *log) checkReadable(book *ledger) error {
	if known := l.broker.Load(); book.Changes == 0 && known != nil && known.Unreadable != nil {
		return known.Unreadable
	}
	return nil
}

// Read implements server.Logs.
func (v *Vault) Read(ctx context.Context, app server.App, name string, query localapi.LogQuery) (page localapi.ChangeList, err error) {
	copyID, digits, _ := strings.Cut(query.After, "-")
	after, malformed := strconv.ParseUint(digits, 10, 63)
	if malformed != nil && query.After != "" && query.After != "0" {
		return page, protocol.Errorf(protocol.InvalidRequest, `"after" is %.40q, which is no cursor`, query.After).
			WithHint("pass the cursor of the last answer, or none to start at the beginning")
	}
	if query.Doc != "" {
		if err := checkDoc(query.Doc); err != nil {
			return page, err
		}
	}
	l, err := v.reading(ctx, app, name)
	if err != nil {
		return page, err
	}
	if query.Limit <= 0 || query.Limit > maxPage {
		query.Limit = maxPage
	}
	l.poll(ctx, query.Wait, func() bool {
		err = l.view(func(book *ledger) error {
			if err := l.checkReadable(book); err != nil {
				return err
			}
			if copyID != book.Copy {
				after = 0
			}
			page = book.page(after, query.Doc, query.Limit)
			page.Waiting, page.Behind, page.MissingKeys = book.Waiting, l.behind(book), book.missingKeys()
			return nil
		})
		return err != nil || len(page.Changes) > 0
	})
	page.Error, page.WriteOnly = l.trouble(), l.writeOnly() && l.failure() == nil
	return page, err
}

func (l *ledger) page(after uint64, doc string, limit int) localapi.ChangeList {
	folder := l.key(orderFolder, "")
	if doc != "" {
		folder = l.key(docFolder, docName(doc, ""))
	}
	page, size := localapi.ChangeList{Changes: []localapi.Change{}}, 0
	names := make(map[string]string)
	for _, number := range l.Keys(folder, numberName(after), limit) {
		change := l.describe(l.load(l.slotAt(number)), names)
		after, _ = strconv.ParseUint(number, 16, 64) // it was written from one
		page.Changes = append(page.Changes, change)
		size += len(change.Payload)
		if size >= maxPageSize {
			break
		}
	}
	page.Cursor = l.cursor(after)
	return page
}

func (l *ledger) describe(a arrival, names map[string]string) localapi.Change {
	author, content := a.item.Author, l.content(a.item)
	if names[author] == "" {
		names[author] = state.Read[keyring.Member](l.Tx, memberPrefix+author).Name
	}
	const year9999 = 253402300799000 // the last that JSON's times can hold
	return localapi.Change{
		Hash: a.hash.String(), Doc: content.Doc, Kind: localapi.Kind(content.Kind), Deps: hashTexts(a.item.Deps), Author: names[author], AuthorID: pki.MachineOf(author),
		CreatedAt: time.UnixMilli(min(max(a.item.UnixMilli, 0), year9999)).UTC(), KeyID: a.item.KeyID.String(),
		Payload: append([]byte{}, content.Payload...), Unsent: a.Receipt == nil, Unreadable: content.Doc == "",
	}
}

func hashTexts(hashes []keyring.Hash) []string {
	texts := make([]string, len(hashes))
	for i, hash := range hashes {
		texts[i] = hash.String()
	}
	return texts
}

// Heads implements server.Logs.
func (v *Vault) Heads(ctx context.Context, app server.App, name, doc string) (heads []string, err error) {
	if err := checkDoc(doc); err != nil {
		return nil, err
	}
	l, err := v.reading(ctx, app, name)
	if err != nil {
		return nil, err
	}
	err = l.view(func(book *ledger) error {
		heads = hashTexts(book.heads(doc, math.MaxInt))
		return l.checkReadable(book)
	})
	return heads, err
}
