package vault_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	sales = keyring.Logs + "sales"
	cert  = keyring.Secrets + "cert"
	roomy = 16 << 20
)

var errDisk = errors.New("the disk fails")

// strict is bbolt within the limits of etcd. Reading fails under the prefix that broken holds.
type strict struct {
	store.Store
	broken atomic.Pointer[string]
}

func (s *strict) Get(ctx context.Context, key string) (store.Entry, error) {
	if prefix := s.broken.Load(); prefix != nil && strings.HasPrefix(key, *prefix) {
		return store.Entry{}, errDisk
	}
	return s.Store.Get(ctx, key)
}

func (s *strict) Commit(ctx context.Context, conditions []store.Condition, changes []store.Change) (int64, error) {
	size, seen := 0, make(map[string]bool)
	for _, change := range changes {
		if size += len(change.Key) + len(change.Value); seen[change.Key] || size > 1400<<10 {
			return 0, fmt.Errorf("the transaction has %s twice, or is too large with %d bytes", change.Key, size)
		}
		seen[change.Key] = true
	}
	return s.Store.Commit(ctx, conditions, changes)
}

// rig is a vault with its registry on a real file, in virtual time.
type rig struct {
	*vault.Vault
	t     *testing.T
	ctx   context.Context
	disk  *strict
	tasks sync.WaitGroup
}

func (*rig) MachineChanged(string) {}
func (*rig) RolesChanged()         {}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func (r *rig) expect(err, want error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("got %v, want %v", err, want)
	}
}

func (r *rig) check(holds bool, claim string) {
	r.t.Helper()
	if !holds {
		r.t.Fatalf("it does not hold that %s", claim)
	}
}

// run gives each log the quota, and all together four times that.
func run(t *testing.T, quota int64, test func(*rig)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		r := &rig{t: t, ctx: ctx, disk: &strict{Store: must(store.OpenBolt(filepath.Join(t.TempDir(), "broker.db")))}}
		defer func() { cancel(); r.tasks.Wait(); r.expect(r.disk.Close(), nil) }()
		logger, ca := slog.New(slog.DiscardHandler), must(authority.StoredCA(ctx, r.disk))
		events := audit.New(r.disk, logger)
		records := registry.New(registry.Config{
			Store: r.disk, Audit: events, Authority: ca, CertLifetime: 24 * time.Hour, AuthTokenLifetime: time.Hour, TempAuthLifetime: time.Hour,
		})
		r.tasks.Go(func() { _ = records.Run(ctx, r) })
		r.expect(records.Loaded(ctx), nil)
		r.expect(records.ConfigureTokens(ctx, []string{"a-provisioning-token"}), nil)
		r.expect(records.DefineRoles(ctx, []policy.Role{
			{Name: "write", Submit: []string{"log/*", "secret/*"}}, {Name: "read", Provide: []string{"log/*"}},
		}), nil)
		r.Vault = r.broker(vault.Config{
			Store: r.disk, Registry: records, Audit: events, Logger: logger, Roots: ca.Roots(), ReceiptKey: keyring.NewPrivate().Signer(),
			Escrow: keyring.NewPrivate(), Online: func(string) bool { return false }, LogQuota: quota, Quota: 4 * quota,
		})
		test(r)
	})
}

func (r *rig) broker(config vault.Config) *vault.Vault {
	v := vault.New(config)
	r.tasks.Go(func() { _ = v.Run(r.ctx) })
	return v
}

// settle lets the reconciler finish, and stays short of its retry.
func settle() { time.Sleep(time.Second) }

func (r *rig) audited(action string, outcome protocol.Code) (count int) {
	for _, event := range must(r.Audit.List(r.ctx, audit.Filter{}, 1000)) {
		if event.Action == action && event.Outcome == string(outcome) {
			count += event.Count
		}
	}
	return count
}

func (r *rig) usage() (bytes int64, pending int) { settle(); return r.Usage() }

// machine speaks to the vault as a sidecar does.
type machine struct {
	*vault.Client
	r       *rig
	id      string
	cert    *x509.Certificate
	tlsKey  *ecdsa.PrivateKey
	private keyring.Private
	key     keyring.DataKey
	news    chan keyring.News
}

// enrol returns a machine that is not approved, and has shown no card.
func (r *rig) enrol(name string) *machine {
	m := &machine{r: r, tlsKey: must(pki.NewKey()), private: keyring.NewPrivate(), key: keyring.NewDataKey(), news: make(chan keyring.News, 1<<16)}
	m.cert = must(r.Registry.Provision(r.ctx, r.Registry.Tokens()[0].ID, name, must(pki.NewCSR(name, m.tlsKey)), "127.0.0.1:1"))
	m.id = must(pki.IdentityOf(m.cert)).ID
	m.attach(r.Vault)
	return m
}

func (r *rig) join(name string, roles ...string) *machine {
	m := r.enrol(name)
	r.expect(m.showCard(), nil)
	m.approve(roles...)
	return m
}

func (m *machine) attach(v *vault.Vault) {
	if m.Client != nil {
		m.Close()
	}
	m.Client = v.Attach(m.id, func(news keyring.News) { m.news <- news })
}

func (m *machine) approve(roles ...string) {
	must(m.r.Registry.Approve(m.r.ctx, registry.BrokerActor, m.id, registry.Approval{Roles: append([]string{}, roles...)}))
}

func (m *machine) revoke()                   { must(m.r.Registry.Revoke(m.r.ctx, registry.BrokerActor, m.id)) }
func (m *machine) record() *registry.Machine { return m.r.Registry.Machine(m.id) }
func (m *machine) card() keyring.Card        { return must(m.private.Card(m.cert.Raw, m.tlsKey)) }

func (m *machine) showCard() error {
	return m.r.Registry.UpdateInfo(m.r.ctx, m.id, protocol.MachineInfo{Card: protocol.Marshal(m.card())})
}

// heard returns how much news of changes, and how many orders for wraps, came since it was last called.
func (m *machine) heard() (changes, orders int) {
	for settle(); len(m.news) > 0; {
		if (<-m.news).KeyID == nil {
			changes++
		} else {
			orders++
		}
	}
	return changes, orders
}

func (m *machine) seal(item keyring.Item, size int) keyring.Signed {
	item.Author = m.id
	return item.Seal(keyring.Content{Payload: make([]byte, size)}, m.key, m.private.Signer())
}

func (m *machine) change(deps ...keyring.Hash) keyring.Signed {
	return m.seal(keyring.Item{Scope: sales, Deps: deps}, 1)
}

func (m *machine) push(changes ...keyring.Signed) (keyring.LogPushed, error) {
	return m.send(keyring.LogPush{Scope: sales, Changes: changes})
}

// send returns the refusal as its error.
func (m *machine) send(push keyring.LogPush) (keyring.LogPushed, error) {
	pushed, err := m.Push(m.r.ctx, push)
	if pushed.Refusal != nil {
		return pushed, pushed.Refusal
	}
	return pushed, err
}

func (m *machine) sync() keyring.LogState {
	return must(m.Sync(m.r.ctx, keyring.LogSync{Scope: sales}))
}

func (m *machine) wraps(scope keyring.Scope, readers ...*machine) map[string][]byte {
	wraps := make(map[string][]byte)
	for _, reader := range append(readers, m) {
		wraps[reader.id] = must(m.key.Wrap(scope, reader.id, reader.private.Public().Receive))
	}
	return wraps
}

func (m *machine) share(scope keyring.Scope, readers ...*machine) (keyring.WrapsDue, error) {
	return m.Wraps(m.r.ctx, keyring.Wraps{Scope: scope, KeyID: m.key.ID(scope), Wraps: m.wraps(scope, readers...)})
}

// opens reports whether the machine gets the author's key of the log.
func (m *machine) opens(author *machine) bool {
	wraps := must(m.Keys(m.r.ctx, keyring.KeyQuery{Scope: sales, IDs: []keyring.KeyID{author.key.ID(sales)}}))
	return len(wraps) == 1 && errOf(m.private.Unwrap(sales, wraps[0].KeyID, m.id, wraps[0].Wrap)) == nil
}

func (m *machine) complain(scope keyring.Scope, author *machine) {
	must(m.Keys(m.r.ctx, keyring.KeyQuery{Scope: scope, Broken: []keyring.KeyID{author.key.ID(scope)}}))
}

// version returns a put under a new key.
func (m *machine) version(number uint64, escrow bool) keyring.SecretPut {
	m.key = keyring.NewDataKey()
	put := keyring.SecretPut{Scope: cert, Signed: new(m.seal(keyring.Item{Scope: cert, Version: number}, 1)), Wraps: m.wraps(cert)}
	if escrow {
		put.Wraps[keyring.Escrow] = must(m.key.Wrap(cert, keyring.Escrow, m.r.Escrow.Public().Receive))
	}
	return put
}
