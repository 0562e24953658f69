package vault

import (
	"cmp"
	"math"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

// eventPace keeps a burst of changes from overrunning those who listen for events.
const eventPace = 50 * time.Millisecond

// log is one that this machine follows.
type log struct {
	*syncer
	name  string
	scope keyring.Scope
	news  chan struct{}
	// broker is what the last sync was told, without the hashes. It is nil before the first.
	broker atomic.Pointer[keyring.LogState]
	// refused says that the last push came to nothing. It belongs to the syncer's goroutine.
	refused bool
	search  keySearch
}

func (h *holdings) followed(name string) *log {
	l, _ := h.logs.Load(name)
	found, _ := l.(*log)
	return found
}

func (h *holdings) startLog(name string) *log {
	l := &log{name: name, scope: keyring.Logs + keyring.Scope(name), news: make(chan struct{}, 1)}
	l.syncer = h.keep(l.sync)
	h.logs.Store(name, l)
	l.start()
	h.tasks.Go(l.report)
	return l
}

func (v *Vault) admit(app server.App, name string) (*holdings, error) {
	if err := cmp.Or((keyring.Logs + keyring.Scope(name)).Check(), v.Rules.MayUseLog(app, name)); err != nil {
		return nil, err
	}
	return v.open()
}

// follow returns a log, which is kept in sync from then on.
func (v *Vault) follow(app server.App, name string) (*log, error) {
	h, err := v.admit(app, name)
	if err != nil {
		return nil, err
	}
	if l := h.followed(name); l != nil {
		return l, nil
	}
	h.following.Lock()
	defer h.following.Unlock()
	if l := h.followed(name); l != nil {
		return l, nil
	}
	err = h.update(func(tx *state.Tx) error {
		if len(tx.Keys(metaPrefix, "", protocol.MaxFollowedLogs)) == protocol.MaxFollowedLogs {
			return protocol.Errorf(protocol.TooLarge, "a machine follows at most %d logs", protocol.MaxFollowedLogs).
				WithHint("drop one: qmesh log forget NAME")
		}
		state.Write(tx, metaPrefix+name, meta{Copy: pki.NewID(4)})
		return nil
	})
	if err != nil {
		return nil, err
	}
	return h.startLog(name), nil
}

// Forget implements server.Logs.
func (v *Vault) Forget(app server.App, name string) error {
	h, err := v.admit(app, name)
	if err != nil {
		return err
	}
	h.following.Lock()
	defer h.following.Unlock()
	l := h.followed(name)
	if l == nil {
		return protocol.Errorf(protocol.NotFound, "this machine does not follow the log %s", name).WithHint("run: qmesh log list")
	}
	err = h.update(func(tx *state.Tx) error {
		book := openLedger(tx, name)
		state.Write(tx, backlogKey, state.Read[int64](tx, backlogKey)-book.UnsentBytes)
		tx.DeleteAll(book.key("", ""))
		tx.Delete(metaPrefix + name)
		tx.Erase()
		return nil
	})
	if err == nil {
		l.cancel()
		h.logs.Delete(name)
	}
	return err
}

func (l *log) view(read func(*ledger) error) error {
	return l.holdings.State.View(func(tx *state.Tx) error { return read(openLedger(tx, l.name)) })
}

// update tells readers of the changes that edit has admitted.
func (l *log) update(edit func(*ledger) error) error {
	grown := false
	err := l.holdings.update(func(tx *state.Tx) error {
		book := openLedger(tx, l.name)
		before := book.meta
		if book.Copy == "" || l.ctx.Err() != nil {
			return protocol.Errorf(protocol.Conflict, "the log %s was forgotten meanwhile", l.name).WithHint("try again")
		}
		if err := edit(book); err != nil || book.meta == before {
			return err
		}
		grown = book.Last > before.Last
		state.Write(tx, metaPrefix+l.name, book.meta)
		return nil
	})
	if err == nil && grown {
		l.signal()
		select {
		case l.news <- struct{}{}:
		default:
		}
	}
	return err
}

func (l *log) report() {
	for l.ctx.Err() == nil {
		select {
		case <-l.news:
			l.holdings.LogChanged(localapi.LogEvent{Log: l.name})
			time.Sleep(eventPace)
		case <-l.ctx.Done():
		}
	}
}

func (m meta) cursor(number uint64) string { return m.Copy + "-" + strconv.FormatUint(number, 10) }

// List implements server.Logs.
func (v *Vault) List(app server.App) ([]localapi.Log, error) {
	logs, h := []localapi.Log{}, v.current.Load()
	if h == nil {
		return logs, nil
	}
	err := v.State.View(func(tx *state.Tx) error {
		for _, name := range tx.Keys(metaPrefix, "", math.MaxInt) {
			if l, book := h.followed(name), openLedger(tx, name); l != nil && v.Rules.MayUseLog(app, name) == nil {
				logs = append(logs, l.describe(book))
			}
		}
		return nil
	})
	return logs, err
}

func (l *log) describe(book *ledger) localapi.Log {
	described := localapi.Log{
		Name: l.name, Changes: book.Changes, Waiting: book.Waiting, Behind: l.behind(book), MissingKeys: book.missingKeys(),
		Unsent: book.Unsent, UnsentBytes: book.UnsentBytes, WriteOnly: l.writeOnly(), Error: l.trouble(),
	}
	if described.WriteOnly {
		described.Error = l.failure()
	}
	return described
}
