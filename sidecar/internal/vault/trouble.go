package vault

import (
	"errors"
	"slices"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// trouble returns why the log is not in sync, if the broker has said so.
func (l *log) trouble() *localapi.Error {
	if _, err := l.holdings.Uplink.Keyring(); errors.Is(err, protocol.Revoked) {
		return protocol.AsError(err)
	}
	if _, _, fault := l.look(); fault != nil {
		return protocol.AsError(fault)
	}
	if known := l.broker.Load(); known != nil {
		return known.Unreadable
	}
	return nil
}

// behind goes by the last stored batch, unless none has come or the sync is stuck. Going by every list would count each
// new change for a moment, this machine's own too.
func (l *log) behind(book *ledger) uint64 {
	_, _, fault := l.look()
	known := l.broker.Load()
	if fault == nil && book.LastSlot > 0 || known == nil || known.Unreadable != nil || known.Diverged || known.Generation != book.Generation {
		return book.Behind
	}
	return known.Head.Count - min(book.Listed, known.Head.Count)
}

// Trouble says why changes of this machine stay unsent, or returns "".
func (v *Vault) Trouble() string {
	logs, _ := v.List(server.App{Privileged: true}) // a fault of the file shows elsewhere
	at := slices.IndexFunc(logs, func(l localapi.Log) bool { return l.Unsent > 0 && l.Error != nil && v.current.Load().failing(l.Name) })
	if at < 0 {
		return ""
	}
	return "changes to the log " + logs[at].Name + " stay unsent: " + logs[at].Error.Message
}

func (h *holdings) failing(name string) bool {
	if h == nil {
		return false
	}
	l := h.followed(name)
	if l == nil {
		return false
	}
	_, _, fault := l.look()
	return fault != nil
}
