package presence

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	offlineAfter = 5 * time.Minute
	certLifetime = 4 * time.Hour
)

// rig is a real store and registry in virtual time, on which trackers come and go.
type rig struct {
	*testing.T
	bolt     *store.Bolt
	registry *registry.Registry
	stream   *events.Stream
	commits  atomic.Int64

	mu     sync.Mutex
	raised map[events.Type]int
}

func (*rig) MachineChanged(string) {}
func (*rig) RolesChanged()         {}

func inRig(t *testing.T, test func(*rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r, logger := &rig{T: t, raised: make(map[events.Type]int)}, slog.New(slog.DiscardHandler)
		var err error
		r.bolt, err = store.OpenBolt(filepath.Join(t.TempDir(), "broker.db"))
		r.must(err)
		var tasks sync.WaitGroup
		t.Cleanup(func() { tasks.Wait(); r.must(r.bolt.Close()) })
		ca, err := authority.StoredCA(t.Context(), r.bolt)
		r.must(err)
		log := audit.New(r.bolt, logger)
		r.stream = &events.Stream{Audit: log, Logger: logger, Wanted: func(events.Type) bool { return true }, Count: func(kind events.Type) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.raised[kind]++
		}}
		r.registry = registry.New(registry.Config{Store: r.bolt, Audit: log, Authority: ca, CertLifetime: certLifetime})
		tasks.Go(func() { _ = r.registry.Run(t.Context(), r) })
		r.must(r.registry.Loaded(t.Context()))
		test(r)
	})
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) enrol(name string) *registry.Machine {
	r.Helper()
	key, err := pki.NewKey()
	r.must(err)
	csr, err := pki.NewCSR(name, key)
	r.must(err)
	_, err = r.registry.Enrol(r.Context(), registry.Admission{ID: name, Name: name}, csr, "127.0.0.1:1")
	r.must(err)
	return r.registry.Holder(name)
}

// after lets time pass, and checks the events since the last check.
func (r *rig) after(span time.Duration, want map[events.Type]int) {
	r.Helper()
	time.Sleep(span)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if fmt.Sprint(r.raised) != fmt.Sprint(want) {
		r.Fatalf("the events are %v, and should be %v", r.raised, want)
	}
	clear(r.raised)
}

// hub is one run of a broker.
type hub struct {
	*Tracker
	refusing atomic.Bool
	stop     func()
}

type hubStore struct {
	store.Store
	commits  *atomic.Int64
	refusing *atomic.Bool
}

func (s hubStore) Commit(ctx context.Context, conditions []store.Condition, changes []store.Change) (int64, error) {
	if s.refusing.Load() {
		return 0, errors.New("the disk takes no write")
	}
	s.commits.Add(1)
	return s.Store.Commit(ctx, conditions, changes)
}

func (r *rig) start(tune ...func(*Config)) *hub {
	h, yes := &hub{}, func() bool { return true }
	config := Config{
		Store: hubStore{r.bolt, &r.commits, &h.refusing}, Registry: r.registry, Events: r.stream, Logger: r.stream.Logger, Serves: yes, Leads: yes,
		OfflineAfter: offlineAfter, Keepalive: 10 * time.Second, CertLifetime: certLifetime,
	}
	for _, apply := range tune {
		apply(&config)
	}
	h.Tracker = New(config)
	ctx, cancel := context.WithCancel(r.Context())
	done := make(chan error, 1)
	go func() { done <- h.Run(ctx) }()
	h.stop = sync.OnceFunc(func() { cancel(); r.must(<-done) })
	r.Cleanup(h.stop)
	<-h.Loaded()
	return h
}

func (h *hub) kill() { h.refusing.Store(true); h.stop() }

func (h *hub) see(online bool, machines ...*registry.Machine) {
	for _, m := range machines {
		h.Note(router.Sighting{MachineID: m.ID, Online: online, Version: "1.2"})
	}
}

func one(kind events.Type) map[events.Type]int { return map[events.Type]int{kind: 1} }

func TestLastSeenSurvivesAKillAtFewWrites(t *testing.T) {
	inRig(t, func(r *rig) {
		h, shop, depot := r.start(), r.enrol("shop"), r.enrol("depot")
		h.see(true, shop, depot)
		r.after(10*time.Minute, nil)
		h.see(false, depot)
		left := time.Now()
		r.after(49*time.Minute, one(events.MachineOffline))
		if writes := r.commits.Load(); writes > 35 {
			t.Errorf("an hour took %d writes", writes)
		}
		h.kill()
		killed := time.Now()
		time.Sleep(time.Hour)
		h = r.start()
		for range 2 { // also once new pulses have been written
			if at, version := h.LastSeen(shop); at.After(killed) || killed.Sub(at) > pulsePace+roundPace || version != "1.2" {
				t.Errorf("the shop was last seen %v before the kill, with the version %q", killed.Sub(at), version)
			}
			if at, _ := h.LastSeen(depot); !at.Equal(left) {
				t.Errorf("the depot was last seen at %v, and left at %v", at, left)
			}
			time.Sleep(3 * pulsePace)
		}
	})
}

func TestACrowdSharesItsWrites(t *testing.T) {
	inRig(t, func(r *rig) {
		var crowd []*registry.Machine
		for i := range 200 {
			crowd = append(crowd, r.enrol(fmt.Sprint("m", i)))
		}
		cost := func(what string, most int64, act func()) {
			r.commits.Store(0)
			act()
			if writes := r.commits.Load(); writes > most {
				t.Errorf("%s took %d writes", what, writes)
			}
		}
		h := r.start()
		arrive := func() {
			for _, m := range crowd {
				h.see(true, m)
				time.Sleep(10 * time.Millisecond)
			}
			r.after(10*time.Second, nil)
		}
		cost("the first arrival", 10, arrive)
		cost("reconnecting", 0, func() { h.see(false, crowd...); arrive() })
		cost("a restart", 2, func() { h.stop(); h = r.start(); arrive() })
		cost("an outage", 15, func() {
			h.see(false, crowd...)
			r.after(offlineAfter+roundPace, map[events.Type]int{events.MachineOffline: len(crowd)})
		})
	})
}

func TestAnAbsenceIsAnnouncedOnceOverRestarts(t *testing.T) {
	inRig(t, func(r *rig) {
		h, shop := r.start(), r.enrol("shop")
		h.see(true, shop)
		r.after(time.Minute, nil)
		h.see(false, shop)
		r.after(offlineAfter-time.Second, nil)
		h.kill() // before it was announced
		h = r.start()
		r.after(offlineAfter+roundPace, one(events.MachineOffline))
		h.kill()
		h = r.start()
		if !h.Offline(shop, time.Now()) {
			t.Error("the restart has forgotten it")
		}
		r.after(3*offlineAfter, nil)
		h.see(true, shop)
		h.see(false, shop) // between two rounds
		r.after(roundPace, one(events.MachineOnline))
		r.after(offlineAfter, one(events.MachineOffline))
	})
}

func TestTheBrokersOwnAbsenceRaisesNoAlarm(t *testing.T) {
	inRig(t, func(r *rig) {
		var deaf atomic.Bool
		hasty := func(c *Config) { c.OfflineAfter, c.Serves = time.Second, func() bool { return !deaf.Load() } }
		h, shop := r.start(hasty), r.enrol("shop")
		returnsAfter := func(span time.Duration) {
			t.Helper()
			r.after(span, nil)
			h.see(true, shop)
			r.after(time.Second, nil)
		}
		returnsAfter(0)

		h.kill()
		h = r.start(hasty)
		returnsAfter(11 * time.Second) // with its next heartbeat

		h.stop()
		time.Sleep(time.Hour)
		h = r.start(hasty)
		returnsAfter(14 * time.Second) // after its longest pause

		deaf.Store(true)
		h.see(false, shop)
		r.after(time.Minute, nil)
		deaf.Store(false)
		returnsAfter(14 * time.Second)

		h.Note(router.Sighting{MachineID: shop.ID, Stranded: true})
		returnsAfter(26 * time.Second) // at another broker
		h.Note(router.Sighting{MachineID: shop.ID, Stranded: true})
		r.after(time.Minute, one(events.MachineOffline))
	})
}

func TestAMachineAtAnUnreachedBrokerIsNotOffline(t *testing.T) {
	inRig(t, func(r *rig) {
		var there atomic.Bool
		there.Store(true)
		shop := r.enrol("shop")
		r.start(func(c *Config) {
			c.Elsewhere = func(context.Context) (map[string]bool, error) { return map[string]bool{shop.ID: there.Load()}, nil }
		})
		r.after(2*offlineAfter, nil)
		there.Store(false)
		r.after(offlineAfter-2*roundPace, nil)
		r.after(3*roundPace, one(events.MachineOffline))
	})
}

func TestTwoThatLeadAnnounceOnce(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start()
		r.start()
		r.enrol("shop")
		r.after(2*offlineAfter, one(events.MachineOffline))
		r.after(certLifetime*3/4, one(events.MachineExpiring))
		r.after(certLifetime, nil)
	})
}

func TestRaisingTheLifetimeMakesNoMachineExpiring(t *testing.T) {
	inRig(t, func(r *rig) {
		r.start(func(c *Config) { c.CertLifetime = 12 * certLifetime }).see(true, r.enrol("shop"))
		r.after(certLifetime*3/4-time.Minute, nil)
		r.after(2*time.Minute, one(events.MachineExpiring))
	})
}

func TestAFailingStoreHidesNoAbsence(t *testing.T) {
	inRig(t, func(r *rig) {
		h, shop := r.start(), r.enrol("shop")
		h.refusing.Store(true)
		r.after(2*offlineAfter, nil)
		if h.CountOffline() != 1 {
			t.Error("it is not counted")
		}
		h.refusing.Store(false)
		r.after(roundPace, one(events.MachineOffline))

		_, err := r.registry.Remove(t.Context(), registry.BrokerActor, shop.ID)
		r.must(err)
		r.after(roundPace, nil)
		if left, err := r.bolt.Scan(t.Context(), machinePrefix, "", 1); err != nil || len(left) > 0 {
			t.Errorf("a removed machine leaves %v: %v", left, err)
		}
	})
}
