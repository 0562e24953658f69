// Package presence knows when each machine was last seen, and tells of those that stay away or fail to renew. Every broker
// hears of all links; the one that leads writes the records and raises the events.
package presence

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

const (
	// A sidecar that has lost its broker is back after so long. Its pauses grow with the outage, up to the second.
	quickestRedial, slowestRedial = 2 * time.Second, 15 * time.Second
	// movePatience is how long it may need for another broker, once it has given its own up.
	movePatience = 5 * time.Second
)

// Config is what a Tracker works with.
type Config struct {
	Store    store.Store
	Registry *registry.Registry
	Events   *events.Stream
	Logger   *slog.Logger

	OfflineAfter, Keepalive, CertLifetime time.Duration

	// Serves reports whether machines can reach this broker, and it hears of those at others.
	Serves func() bool
	// Leads reports whether this broker is the one of its cluster that writes.
	Leads func() bool
	// Elsewhere, if set, returns the machines that are online at brokers which this one does not reach.
	Elsewhere func(context.Context) (map[string]bool, error)
}

// Tracker is safe for concurrent use. It calls nothing under its lock, so the router and the registry may call it under theirs.
type Tracker struct {
	Config
	loaded chan struct{}

	mu      sync.Mutex
	seen    map[string]sighting // since this broker's start, by machine ID
	changed bool                // since the last round
	failing bool                // the last round could not be written
	// Before calm, no machine counts as offline, since the absence may be the broker's own.
	calm time.Time

	// As the store has them.
	records  map[string]record
	pulse    pulse
	revision int64 // of the pulse
}

// sighting is the last news of a machine's links.
type sighting struct {
	online  bool
	at      time.Time // when it came or went
	version string
	excused time.Time // until when it may be looking for another broker
}

// New returns a tracker that knows nothing until Run has loaded its records.
func New(config Config) *Tracker {
	return &Tracker{Config: config, loaded: make(chan struct{}), seen: make(map[string]sighting)}
}

// Loaded is closed once Run has.
func (t *Tracker) Loaded() <-chan struct{} { return t.loaded }

// Run keeps the records until ctx ends, which must be before the broker closes its links: their machines have not left.
func (t *Tracker) Run(ctx context.Context) error {
	g, running := errgroup.WithContext(ctx)
	following, stop := context.WithCancel(context.WithoutCancel(ctx))
	g.Go(func() error {
		if err := t.follow(following); following.Err() == nil {
			return fmt.Errorf("following the store: %w", err)
		}
		return nil
	})
	g.Go(func() error {
		defer stop()
		select {
		case <-t.loaded:
			t.makeRounds(running)
		case <-running.Done():
		}
		return nil
	})
	return g.Wait()
}

// start gives machines the time to come back that this broker's absence may cost them, even if OfflineAfter is shorter.
func (t *Tracker) start(now time.Time) {
	var noticing, outage time.Duration
	if !t.pulse.At.IsZero() {
		outage = now.Sub(t.pulse.At)
	}
	if !t.pulse.Stopped { // only its next heartbeat tells a machine
		noticing, outage = t.Keepalive, outage-t.pulsePace()
	}
	t.calm = now.Add(max(t.OfflineAfter, noticing+min(quickestRedial+max(outage, 0), slowestRedial)))
}

// Note takes the router's news. It does not block.
func (t *Tracker) Note(news router.Sighting) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := sighting{online: news.Online, at: time.Now(), version: news.Version}
	if !news.Online {
		now.version = t.seen[news.MachineID].version
	}
	if news.Stranded { // it gives a silent broker up after two and a half heartbeats
		now.excused = now.at.Add(t.Keepalive*5/2 + movePatience)
	}
	t.seen[news.MachineID], t.changed = now, true
}

// LastSeen returns when a machine last had a link, and the version of its sidecar then.
func (t *Tracker) LastSeen(m *registry.Machine) (at time.Time, version string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.lastSeen(m, time.Now())
}

// lastSeen is no earlier than the machine's last certificate, which is all that a store from before presence tells.
func (t *Tracker) lastSeen(m *registry.Machine, now time.Time) (at time.Time, version string) {
	s, known := t.seen[m.ID]
	r := t.records[m.ID]
	switch {
	case s.online:
		return now, s.version
	case known && (r.Online && r.Seen <= s.at.UnixMilli() || r.lastSeen(t.pulse).Before(s.at)): // the record is behind
		at, version = s.at, s.version
	default:
		at, version = r.lastSeen(t.pulse), r.Version
	}
	return latest(at, m.CreatedAt, m.RenewedAt), version
}

// offlineFrom returns when a machine that has no link counts as offline.
func (t *Tracker) offlineFrom(m *registry.Machine, now time.Time) time.Time {
	at, _ := t.lastSeen(m, now)
	return latest(at.Add(t.OfflineAfter), t.calm, t.seen[m.ID].excused)
}

// isBack reports whether a machine has had a link since it was announced as offline.
func (t *Tracker) isBack(id string) bool {
	s, known := t.seen[id]
	return s.online || known && s.at.UnixMilli() > t.records[id].Missed
}

// Offline reports whether a machine is approved, and has been away for OfflineAfter. It goes by what was announced, so all
// brokers agree, and by the clock alone while the store takes no announcement.
func (t *Tracker) Offline(m *registry.Machine, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if m.Status(now) != protocol.StatusApproved || t.seen[m.ID].online {
		return false
	}
	return t.records[m.ID].Missed != 0 && !t.isBack(m.ID) || t.failing && !now.Before(t.offlineFrom(m, now))
}

// CountOffline returns of how many machines Offline holds.
func (t *Tracker) CountOffline() (count int) {
	now := time.Now()
	t.Registry.Each(func(m *registry.Machine, _ *policy.Roles) {
		if t.Offline(m, now) {
			count++
		}
	})
	return count
}
