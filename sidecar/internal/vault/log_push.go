package vault

import (
	"cmp"
	"context"
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/state"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// push shares keys before it sends the changes under them, so that a reader who finds a change finds its key too.
func (l *log) push(ctx context.Context, s *uplink.Session, own meta, readers uint64) error {
	var unshared []keyring.KeyID
	var batch keyring.LogPush
	err := l.view(func(book *ledger) error {
		unshared, batch = book.keyIDs(shareFolder, ""), l.nextBatch(book)
		return nil
	})
	if err != nil {
		return err
	}
	var unwrapped error
	for _, id := range unshared {
		// After a restore, the broker takes a mere reader's key only once it has a change under it.
		if err := l.share(ctx, s, id, readers); errors.Is(err, protocol.NotAllowed) || errors.Is(err, protocol.TooLarge) {
			unwrapped = err
		} else if err != nil {
			return err
		}
	}
	switch {
	case len(unshared) == keyring.MaxBatch && unwrapped == nil:
		return errMore
	case own.KeyUses > 0 && own.Readers != readers && unshared == nil:
		unwrapped = l.share(ctx, s, own.KeyID, readers)
	}
	if len(batch.Changes) == 0 {
		return unwrapped
	}
	pushed, err := uplink.Ask[keyring.LogPushed](ctx, s, keyring.MsgLogPush, batch)
	if err != nil {
		return err
	}
	return l.settle(batch, pushed)
}

func (l *log) share(ctx context.Context, s *uplink.Session, id keyring.KeyID, readers uint64) error {
	var key keyring.DataKey
	if err := l.view(func(book *ledger) error { key = book.dataKey(id); return nil }); err != nil {
		return err
	}
	exposed, err := l.holdings.share(ctx, s, l.scope, id, &key)
	if err != nil {
		return err
	}
	return l.update(func(book *ledger) error {
		book.Delete(book.key(shareFolder, id.String()))
		if id == book.KeyID {
			book.Readers = readers
			if exposed {
				book.KeyUses = 0
			}
		}
		return nil
	})
}

// mustSend reports whether a push would now bring this machine's own changes to the broker.
func (l *log) mustSend(book *ledger) bool {
	return !l.refused && book.empty(resendFolder) && !book.empty(outboxFolder)
}

func (l *log) nextBatch(book *ledger) keyring.LogPush {
	batch, size := keyring.LogPush{Scope: l.scope, Generation: book.Generation, Mark: book.Mark}, 0
	introduced := map[string]bool{l.holdings.self.ID: true}
	numbers := book.Keys(book.key(resendFolder, ""), "", keyring.MaxPush)
	if numbers == nil {
		numbers = book.Keys(book.key(outboxFolder, ""), "", keyring.MaxPush)
	}
	for _, number := range numbers {
		a := book.load(book.slotAt(number))
		size += len(a.Body)
		if size > keyring.MaxBatchSize {
			break
		}
		batch.Changes = append(batch.Changes, a.Signed)
		if !introduced[a.item.Author] {
			introduced[a.item.Author] = true
			batch.Cards = append(batch.Cards, state.Read[keyring.Member](book.Tx, memberPrefix+a.item.Author).Card)
		}
	}
	return batch
}

// settle stores the receipts. What was refused stays in the outbox.
func (l *log) settle(batch keyring.LogPush, pushed keyring.LogPushed) error {
	receipts, progress := pushed.Receipts[:min(len(pushed.Receipts), len(batch.Changes))], false
	err := l.update(func(book *ledger) error {
		for i, receipt := range receipts {
			slot := book.slotOf(batch.Changes[i].Hash())
			at := book.placeIn(slot)
			book.Delete(book.key(resendFolder, numberName(at.Number)))
			if book.Delete(book.key(outboxFolder, numberName(at.Number))) {
				at.Receipt = &receipt
				state.Write(book.Tx, book.key(placeFolder, slot), at)
				book.countUnsent(-1, batch.Changes[i])
			}
			progress = true
		}
		for _, hash := range pushed.Missing { // they have lower numbers, and so go first
			if number := book.place(hash).Number; number != 0 && !book.Has(book.key(resendFolder, numberName(number))) {
				book.mark(resendFolder, numberName(number))
				progress = true
			}
		}
		if pushed.Head.Count > 0 {
			book.Mark = pushed.Head
		}
		return nil
	})
	switch {
	case err != nil || progress:
		return cmp.Or(err, errMore)
	case pushed.Refusal != nil:
		return pushed.Refusal
	}
	return protocol.Errorf(protocol.InvalidState, "a change waits for others that neither the broker nor this machine has")
}
