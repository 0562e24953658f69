package vault

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// trouble returns why a reader does not get all of the log, if the broker has said so.
func (l *log) trouble() *localapi.Error {
	if known := l.broker.Load(); known != nil {
		return cmp.Or(l.failure(), known.Unreadable)
	}
	return l.failure()
}

// writeOnly reports whether the machine may append and not read, which is how it was set up and no fault.
func (l *log) writeOnly() bool {
	known := l.broker.Load()
	return known != nil && known.Unreadable != nil && known.Readers != 0
}

// failure returns why the sync does not get on.
func (l *log) failure() *localapi.Error {
	if _, err := l.holdings.Uplink.Keyring(); errors.Is(err, protocol.Revoked) {
		return protocol.AsError(err)
	}
	if _, _, fault := l.look(); fault != nil {
		return protocol.AsError(fault)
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

// MissingKeys says, of the logs that an app may use, whose changes this machine cannot read yet, or returns "".
func (v *Vault) MissingKeys(app server.App) string {
	logs, _ := v.List(app)
	var parts []string
	for _, l := range logs {
		if l.MissingKeys != nil {
			parts = append(parts, "the log "+l.Name+" waits for keys from "+strings.Join(l.MissingKeys.Authors, ", "))
		}
	}
	return strings.Join(parts, "; ")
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
