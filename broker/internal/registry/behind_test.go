package registry_test

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// lagging is a store whose news comes late.
type lagging struct{ store.Store }

func (s lagging) Watch(ctx context.Context, prefix string, apply func(store.Update) error) error {
	return s.Store.Watch(ctx, prefix, func(update store.Update) error {
		time.Sleep(100 * time.Millisecond)
		return apply(update)
	})
}

func TestABrokerThatIsBehindNeitherRefusesNorSkipsAChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, ahead := t.Context(), &model{t: t, random: rand.New(rand.NewPCG(0, 0))}
		bolt, err := store.OpenBolt(filepath.Join(t.TempDir(), "broker.db"))
		ahead.must(err)
		var runs sync.WaitGroup
		t.Cleanup(func() { runs.Wait(); ahead.must(bolt.Close()) })
		ca, err := authority.StoredCA(ctx, bolt)
		ahead.must(err)
		open := func(s store.Store) *registry.Registry {
			r := registry.New(registry.Config{
				Store: s, Audit: audit.New(s, slog.New(slog.DiscardHandler)), Authority: ca, CertLifetime: day, Settle: func(context.Context, int64) {},
			})
			runs.Go(func() { _ = r.Run(ctx, ahead) })
			ahead.must(r.Loaded(ctx))
			return r
		}
		ahead.Registry = open(bolt)
		behind := open(lagging{bolt})
		ahead.must(ahead.ConfigureTokens(ctx, []string{"a-provisioning-token"}))
		ahead.provision()
		id := ahead.machines[0].ID
		_, err = behind.Approve(ctx, registry.BrokerActor, id, registry.Approval{})
		ahead.must(err)

		ahead.must(ahead.SetDevices(ctx, id, []protocol.Device{{Name: "till"}}))
		ahead.must(behind.SetDevices(ctx, id, nil))
		if ahead.must(ahead.CatchUp(ctx)); len(ahead.Machine(id).Devices) > 0 {
			t.Fatal("an answered change was lost")
		}
	})
}
