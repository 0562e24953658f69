// Package vault keeps this machine's copies of logs and secrets, and syncs them with the broker. Apps read and append
// whether or not there is a link.
package vault

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/identity"
	"github.com/qmesh/qmesh/sidecar/internal/state"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// The keys in the state file. ledger.go has those of one log.
const (
	prefix       = "vault/"
	ownerKey     = prefix + "owner"   // the ID of the machine that all this belongs to
	backlogKey   = prefix + "backlog" // the bytes of its unsent changes
	memberPrefix = prefix + "member/"
	secretPrefix = prefix + "secret/"
	metaPrefix   = prefix + "meta/"
	logPrefix    = prefix + "log/"
)

// Config is what a Vault works with.
type Config struct {
	State  *state.File
	Uplink *uplink.Uplink
	Rules  *access.Rules
	Logger *slog.Logger
	// Backlog bounds the bytes of unsent changes.
	Backlog int64
	// LogChanged and SecretReady must not block.
	LogChanged  func(localapi.LogEvent)
	SecretReady func(localapi.Secret)
}

// Vault is safe for concurrent use.
type Vault struct {
	Config
	current atomic.Pointer[holdings]
	appends atomic.Int64

	mu     sync.Mutex // held while the holdings are exchanged
	closed bool
}

// holdings are the logs and secrets of one identity.
type holdings struct {
	*Vault
	self    identity.Keyring
	signer  ed25519.PrivateKey
	renamed atomic.Uint64 // as in keyring.Item

	ctx     context.Context
	cancel  context.CancelFunc
	tasks   sync.WaitGroup
	turns   chan struct{} // bounds the syncs at a time
	secrets secrets
	orders  orders

	following sync.Mutex // held while a log is added or dropped
	logs      sync.Map   // of *log, by name
}

// New returns a vault. Load and Run must follow.
func New(config Config) *Vault { return &Vault{Config: config} }

// Load opens what the state file holds, so that no app is told that there is nothing.
func (v *Vault) Load() {
	if err := v.Settle(); err != nil {
		v.Logger.Error("cannot open the logs and secrets", "error", err)
	}
}

// Settle returns once the file holds nothing of an earlier identity.
func (v *Vault) Settle() error {
	if _, err := v.open(); err != nil && protocol.AsError(err).Code == protocol.Internal {
		return err
	}
	return nil
}

// Resume syncs at once what has waited for the disk.
func (v *Vault) Resume() {
	if h := v.current.Load(); h != nil {
		h.secrets.stir()
		for name := range h.logs.Range {
			if l := h.followed(name.(string)); l != nil {
				l.stir()
			}
		}
	}
}

// Run syncs until ctx ends.
func (v *Vault) Run(ctx context.Context) {
	for ctx.Err() == nil {
		_, changed := v.Uplink.Standing()
		v.Load()
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.closed = true
	v.current.Swap(nil).stop()
}

// open returns the holdings of the machine's identity. Those of an earlier one are deleted, since it has left its mesh.
func (v *Vault) open() (*holdings, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	self, unenrolled := v.Uplink.Keyring()
	if h := v.current.Load(); h != nil && h.self.ID == self.ID {
		h.followRename(self)
		return h, nil
	}
	if v.closed {
		return nil, errStopping()
	}
	v.current.Swap(nil).stop()
	var names []string
	err := v.State.Update(func(tx *state.Tx) error {
		if state.Read[string](tx, ownerKey) != self.ID {
			tx.DeleteAll(prefix)
			tx.Erase()
			if self.ID != "" {
				state.Write(tx, ownerKey, self.ID)
				state.Write(tx, memberPrefix+self.ID, self.Member)
			}
		}
		names = tx.Keys(metaPrefix, "", math.MaxInt)
		return nil
	})
	if err != nil {
		return nil, err
	}
	if self.ID == "" {
		return nil, unenrolled
	}
	h := &holdings{Vault: v, self: self, signer: self.Private.Signer(), turns: make(chan struct{}, maxSyncs)}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.followRename(self)
	h.secrets.syncer, h.orders.syncer = h.keep(h.syncSecrets), h.keep(h.fillOrders)
	h.secrets.start()
	h.orders.start()
	for _, name := range names {
		h.startLog(name)
	}
	v.current.Store(h)
	return h, nil
}

func errStopping() error {
	return protocol.Errorf(protocol.BrokerUnreachable, "the sidecar is stopping, or was reset").WithHint("try again shortly")
}

func (h *holdings) stop() {
	if h != nil {
		h.following.Lock()
		defer h.following.Unlock()
		h.cancel()
		h.tasks.Wait()
	}
}

// update writes nothing once the holdings have been exchanged.
func (h *holdings) update(change func(*state.Tx) error) error {
	return h.State.Update(func(tx *state.Tx) error {
		if h.ctx.Err() != nil {
			return errStopping()
		}
		return change(tx)
	})
}

// Notice takes news from the broker. It does not block.
func (v *Vault) Notice(payload []byte) {
	news, err := protocol.Unmarshal[keyring.News](payload)
	switch h := v.current.Load(); {
	case err != nil || h == nil:
	case news.KeyID != nil:
		h.orders.add(order{news.Scope, *news.KeyID})
	case !news.Scope.IsLog():
		h.secrets.stir()
	default:
		if l := h.followed(news.Scope.Name()); l != nil {
			l.stir()
		}
	}
}

// Appends counts those since the start.
func (v *Vault) Appends() int64 { return v.appends.Load() }
