package registry_test

import (
	"crypto/x509"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/protocol"
)

func withRegistry(t *testing.T, test func(r *model)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &model{t: t, path: filepath.Join(t.TempDir(), "broker.db")}
		r.start()
		defer func() { r.stop() }()
		test(r)
	})
}

func (r *model) token(order registry.TokenOrder) (*registry.Token, error) {
	_, token, err := r.CreateToken(r.t.Context(), registry.BrokerActor, order)
	return token, err
}

func TestARetryUsesNoCount(t *testing.T) {
	withRegistry(t, func(r *model) {
		token, err := r.token(registry.TokenOrder{Approve: true, MaxUses: 2, Lifetime: day})
		r.must(err)
		ask := func(name string, csr []byte) error {
			_, err := r.Provision(r.t.Context(), token.ID, name, csr, remote)
			return err
		}
		first, second := r.csr("first"), r.csr("second")
		for range 3 {
			r.must(ask("first", first))
		}
		r.must(ask("second", second))
		r.must(ask("second", second))
		r.expect(ask("second", r.csr("second")), protocol.InvalidToken)
		time.Sleep(day)
		r.expect(ask("second", second), protocol.InvalidToken)

		for _, known := range []bool{true, false} {
			r.must(r.CleanUp(r.t.Context()))
			if (r.TokenNamed(token.Key.ServerName) != nil) != known || (len(r.Tokens()) == 2) != known {
				r.t.Fatalf("the ended token should be known: %v", known)
			}
			time.Sleep(7 * day)
		}
	})
}

func TestAnEndedTokenGivesWayAtTheLimit(t *testing.T) {
	withRegistry(t, func(r *model) {
		for range protocol.MaxTokens - 1 {
			_, err := r.token(registry.TokenOrder{Lifetime: day})
			r.must(err)
		}
		_, err := r.token(registry.TokenOrder{})
		r.expect(err, protocol.TooLarge)
		time.Sleep(day)
		_, err = r.token(registry.TokenOrder{})
		r.must(err)
	})
}

// Each step is where a crash may leave the two sides, so the broker starts again after each.
func TestARenameOutlivesLostSteps(t *testing.T) {
	withRegistry(t, func(r *model) {
		ctx, m := r.t.Context(), new(machine)
		cert, err := r.Provision(ctx, r.Tokens()[0].ID, "a", r.csr("a"), remote)
		r.must(err)
		r.show(m, cert)
		rename := func(name string) error {
			_, err := r.Rename(ctx, registry.BrokerActor, m.ID, name)
			return err
		}
		renew := func() *x509.Certificate {
			cert, err := r.Renew(ctx, m.Identity, r.csr(m.Name))
			r.must(err)
			return cert
		}
		stands := func(name, next string) {
			r.t.Helper()
			r.stop()
			r.start()
			if record := r.Machine(m.ID); record.Name != name || record.NextName != next {
				r.t.Fatalf("the names are %q and %q, not %q and %q", record.Name, record.NextName, name, next)
			}
		}
		r.expect(rename("b"), protocol.InvalidState)
		r.must(r.UpdateInfo(ctx, m.ID, protocol.MachineInfo{Renamable: true}))
		r.must(rename("b"))

		renew() // and the reply is lost
		stands("a", "b")
		r.show(m, cert)
		stands("a", "b")

		overtaken := renew()
		r.must(rename("c"))
		r.show(m, overtaken)
		stands("a", "c")

		calledOff := renew()
		r.must(rename("a"))
		r.show(m, calledOff)
		stands("a", "")
		if r.show(m, renew()); m.Name != "a" {
			r.t.Fatalf("the certificate names %s", m.Name)
		}

		r.must(rename("d"))
		r.show(m, renew())
		stands("d", "")

		r.must(rename("e"))
		r.must(r.UpdateInfo(ctx, m.ID, protocol.MachineInfo{}))
		stands("d", "")
	})
}
