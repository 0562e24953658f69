package registry_test

import (
	"context"
	"crypto/x509"
	"errors"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	day    = 24 * time.Hour
	remote = "127.0.0.1:1"
)

// machine is what the rules say of one machine.
type machine struct {
	pki.Identity
	cert                         *x509.Certificate
	approved, holdsName, revoked bool
	adminUntil                   time.Time
	roles                        []string
}

func (m *machine) expired() bool { return time.Now().After(m.cert.NotAfter) }
func (m *machine) admin() bool   { return !m.revoked && time.Now().Before(m.adminUntil) }
func (m *machine) connected() bool {
	return !m.revoked && !m.expired() && (m.approved || m.admin())
}

// model is a registry on a real file, beside what it should hold.
type model struct {
	*registry.Registry
	t        *testing.T
	random   *rand.Rand
	path     string
	stop     func()
	machines []*machine
}

func (*model) MachineChanged(string) {}
func (*model) RolesChanged()         {}

func TestTheRegistryFollowsItsRules(t *testing.T) {
	t.Parallel()
	for seed := range uint64(8) {
		synctest.Test(t, func(t *testing.T) {
			r := &model{t: t, random: rand.New(rand.NewPCG(seed, 0)), path: filepath.Join(t.TempDir(), "broker.db")}
			r.start()
			defer func() { r.stop() }()
			for step := range 150 {
				if step%15 == 0 {
					r.provision()
				}
				r.befall(r.machines[r.random.IntN(len(r.machines))])
				for _, m := range r.machines {
					record := r.Machine(m.ID)
					connected := record != nil && record.Connected(time.Now())
					if connected != m.connected() || connected && !slices.Equal(record.Roles, m.roles) || m.revoked && !record.Revoked {
						t.Fatalf("seed %d, step %d: the record is %+v, and the rules say %+v", seed, step, record, m)
					}
				}
			}
		})
	}
}

func (r *model) must(err error) {
	r.t.Helper()
	r.expect(err, nil)
}

func (r *model) expect(err, want error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("got %v, want %v", err, want)
	}
}

func (r *model) start() {
	ctx, cancel := context.WithCancel(r.t.Context())
	bolt, err := store.OpenBolt(r.path)
	r.must(err)
	ca, err := authority.StoredCA(ctx, bolt)
	r.must(err)
	r.Registry = registry.New(registry.Config{
		Store: bolt, Audit: audit.New(bolt, slog.New(slog.DiscardHandler)), Authority: ca,
		CertLifetime: 45 * day, AuthTokenLifetime: day, TempAuthLifetime: day,
	})
	done := make(chan error)
	go func() { done <- r.Run(ctx, r) }()
	r.stop = func() { cancel(); r.must(errors.Join(<-done, bolt.Close())) }
	r.must(r.Loaded(ctx))
	r.must(r.ConfigureTokens(ctx, []string{"a-provisioning-token"}))
}

func (r *model) csr(name string) []byte {
	key, err := pki.NewKey()
	r.must(err)
	csr, err := pki.NewCSR(name, key)
	r.must(err)
	return csr
}

func (r *model) show(m *machine, cert *x509.Certificate) {
	var err error
	m.Identity, err = pki.IdentityOf(cert)
	r.must(err)
	m.cert = cert
	r.must(r.Admit(r.t.Context(), m.Identity, cert, remote))
}

// provision draws from few names, so that machines contend for them.
func (r *model) provision() {
	m, name := new(machine), string(rune('a'+r.random.IntN(4)))
	cert, err := r.Provision(r.t.Context(), r.Tokens()[0].ID, name, r.csr(name), remote)
	r.must(err)
	r.show(m, cert)
	r.machines = append(r.machines, m)
}

func (r *model) rival(m *machine) *machine {
	for _, other := range r.machines {
		if other != m && other.Name == m.Name && !other.revoked && (other.holdsName || other.admin()) {
			return other
		}
	}
	return nil
}

func (r *model) befall(m *machine) {
	ctx := r.t.Context()
	switch event := r.random.IntN(16); {
	case event < 3:
		time.Sleep([]time.Duration{time.Hour, 2 * day, 2 * day, 20 * day, 20 * day, 50 * day, 410 * day}[r.random.IntN(7)] + time.Minute)
	case event == 3:
		r.stop()
		r.start()
	case event == 4:
		r.must(r.CleanUp(ctx))
		for _, m := range r.machines {
			if m.expired() && !m.holdsName || time.Since(m.cert.NotAfter) > 400*day {
				m.approved, m.holdsName, m.roles, m.adminUntil = false, false, nil, time.Time{}
			}
		}
	case m.revoked:
		r.expect(r.Admit(ctx, m.Identity, m.cert, remote), protocol.Revoked)
		_, err := r.Renew(ctx, m.Identity, r.csr(m.Name))
		r.expect(err, protocol.Revoked)
		if _, err := r.Approve(ctx, registry.BrokerActor, m.ID, registry.Approval{}); err == nil {
			r.t.Fatal("a revoked machine is approved")
		}
	default:
		if r.show(m, m.cert); event < 8 || m.expired() {
			r.renew(m)
		}
		switch {
		case event == 8:
			_, err := []func(context.Context, registry.Actor, string) (*registry.Machine, error){r.Revoke, r.Remove}[r.random.IntN(2)](ctx, registry.BrokerActor, m.ID)
			r.must(err)
			m.revoked = true
		case event == 9 || event == 10:
			r.selfAuthorize(m)
		case event > 10:
			r.approve(m)
		}
	}
}

func (r *model) renew(m *machine) {
	cert, err := r.Renew(r.t.Context(), m.Identity, r.csr(m.Name))
	if !m.expired() && !m.connected() {
		r.expect(err, protocol.NotApproved)
		return
	}
	r.must(err)
	if m.expired() {
		m.approved, m.adminUntil = false, time.Time{}
	}
	old := *m
	r.show(m, old.cert) // it works until the new one is used
	r.show(m, cert)
	r.expect(r.Admit(r.t.Context(), old.Identity, old.cert, remote), registry.ErrSuperseded)
}

func (r *model) selfAuthorize(m *machine) {
	token, _, err := r.CreateAuthToken(r.t.Context(), registry.BrokerActor)
	r.must(err)
	if _, err = r.SelfAuthorize(r.t.Context(), m.ID, token); r.rival(m) != nil {
		r.expect(err, protocol.Conflict)
		return
	}
	r.must(err)
	m.adminUntil = time.Now().Add(day)
	_, err = r.SelfAuthorize(r.t.Context(), m.ID, token)
	r.expect(err, protocol.InvalidToken)
}

func (r *model) approve(m *machine) {
	approval := registry.Approval{Roles: [][]string{nil, {}, {"admin"}}[r.random.IntN(3)], Replace: r.random.IntN(3) == 0}
	_, err := r.Approve(r.t.Context(), registry.BrokerActor, m.ID, approval)
	if rival := r.rival(m); rival != nil {
		if !approval.Replace {
			r.expect(err, protocol.Conflict)
			return
		}
		rival.revoked = true
	}
	r.must(err)
	if m.approved, m.holdsName = true, true; approval.Roles != nil {
		m.roles = approval.Roles
	}
}
