package signin

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/oauth"
)

const day = 24 * time.Hour

var (
	hub     = registry.BrokerActor
	visitor = Visitor{Address: "192.0.2.1", UserAgent: "a browser"}
)

// rig is a service on a real file, in virtual time.
type rig struct {
	*Service
	t   *testing.T
	ctx context.Context //nolint:containedctx // it is the test's
}

func (*rig) MachineChanged(string) {}
func (*rig) RolesChanged()         {}

func run(t *testing.T, test func(*rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, ctx: t.Context()}
		bolt, err := store.OpenBolt(filepath.Join(t.TempDir(), "broker.db"))
		r.must(err)
		ca, err := authority.StoredCA(r.ctx, bolt)
		r.must(errors.Join(err, MakeFirstKey(r.ctx, bolt)))
		log := audit.New(bolt, slog.New(slog.DiscardHandler))
		records := registry.New(registry.Config{Store: bolt, Audit: log, Authority: ca, CertLifetime: 45 * day})
		done := make(chan error)
		go func() { done <- records.Run(r.ctx, r) }()
		t.Cleanup(func() { r.must(errors.Join(<-done, bolt.Close())) })
		r.must(records.Loaded(r.ctx))
		r.must(records.DefineRoles(r.ctx, []policy.Role{{Name: "till"}, {Name: "viewer", Submit: []string{"admin/client/list"}}}))
		r.Service = New(Config{Store: bolt, Registry: records, Audit: log, Pin: "a pin", Times: Times{
			SessionIdle: time.Hour, SessionLifetime: 8 * time.Hour, LoginLifetime: 7 * day,
			KeyRotation: 7 * day, KeyRetention: day, CodeLifetime: 10 * time.Minute, Lockout: 15 * time.Minute,
		}})
		test(r)
	})
}

func (r *rig) must(err error) {
	r.t.Helper()
	r.expect(err, nil)
}

func (r *rig) expect(err, want error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("got %v, want %v", err, want)
	}
}

func equal[T any](r *rig, what string, got, want T) {
	r.t.Helper()
	if !reflect.DeepEqual(got, want) {
		r.t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func errOf[T any](_ T, err error) error { return err }

// audited counts the events whose detail has a text.
func (r *rig) audited(text string) (count int) {
	r.t.Helper()
	events, err := r.Audit.List(r.ctx, audit.Filter{}, 1000)
	r.must(err)
	for _, event := range events {
		if strings.Contains(event.Detail, text) {
			count += max(event.Count, 1)
		}
	}
	return count
}

// refuses expects the public error, and the reason in the audit log.
func (r *rig) refuses(public error, reason string, try func() error) {
	r.t.Helper()
	before := r.audited(reason)
	r.expect(try(), public)
	equal(r, "new audit events with "+reason, r.audited(reason)-before, 1)
}

// signIn spares the tests of sessions the time of Argon2id.
func (r *rig) signIn(name string) Cookies {
	r.t.Helper()
	id := userID(breakGlass, name)
	u, err := change(r.ctx, r.Service, userPrefix+id, func(e *edit[user]) error {
		if !e.exists {
			e.record = user{ID: id, Issuer: breakGlass, Name: name, Epoch: newEpoch(), Roles: []string{policy.Admin}, Assigned: true}
		}
		return nil
	})
	r.must(err)
	cookies, err := r.startSession(r.ctx, visitor, u)
	r.must(err)
	return cookies
}

func (r *rig) visit(cookie string) *Visit {
	r.t.Helper()
	visit, err := r.Resume(r.ctx, visitor, cookie)
	r.must(err)
	return visit
}

func (r *rig) start(machine *Machine) oauth.Device {
	r.t.Helper()
	device, err := r.StartGrant(r.ctx, visitor, machine)
	r.must(err)
	return device
}

func (r *rig) poll(device oauth.Device) (oauth.Token, error) {
	return r.Poll(r.ctx, visitor, device.DeviceCode, "")
}

func (r *rig) login(name string) oauth.Token {
	r.t.Helper()
	device := r.start(nil)
	r.must(r.visit(r.signIn(name).Session).DecideLogin(r.ctx, device.UserCode, true))
	token, err := r.poll(device)
	r.must(err)
	return token
}

func (r *rig) useJWT(token string) error { return errOf(r.Bearer(r.ctx, visitor, token)) }

// atOnce counts the tries that succeed.
func atOnce(tries int, try func() error) (succeeded int) {
	results := make(chan error)
	for range tries {
		go func() { results <- try() }()
	}
	for range tries {
		if <-results == nil {
			succeeded++
		}
	}
	return succeeded
}
