// Package health tries checks at a steady pace, and keeps a verdict on each, also over a restart.
package health

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const (
	// FailuresToCondemn is how many failures in a row make a check unhealthy. One success mends it.
	FailuresToCondemn = 3
	// MinInterval is the quickest pace that a config may ask for.
	MinInterval = 10 * time.Millisecond
	// reportPause lets verdicts gather, so that a thousand of them take a few writes and messages, and not one each.
	reportPause = 100 * time.Millisecond
	// keyPrefix holds a record for each check that is unhealthy.
	keyPrefix = "unhealthy/"
)

// Probe tries a check once. It must return when ctx ends.
type Probe func(ctx context.Context) error

// Standing is how a check has done.
type Standing struct {
	// Verdict is Unchecked until the first success, or until enough failures.
	Verdict protocol.Health
	// Failures counts those since the last success, and Cause is the latest of them.
	Failures int
	Cause    error
}

var errBeforeStart = errors.New("it failed before the sidecar started")

// Monitor is safe for concurrent use. It knows a check by a key, which must be the same at the next start.
type Monitor struct {
	state   *state.File
	woken   chan struct{} // the checks may have changed
	changed chan struct{} // a verdict has

	mu        sync.Mutex
	standings map[string]Standing
}

// NewMonitor knows no verdict until Load.
func NewMonitor(file *state.File) *Monitor {
	return &Monitor{state: file, woken: make(chan struct{}, 1), changed: make(chan struct{}, 1), standings: make(map[string]Standing)}
}

// Load recalls the checks that were unhealthy, so that a restart sends no calls to a device that is known to be sick.
func (m *Monitor) Load() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.View(func(tx *state.Tx) error {
		tx.Each(keyPrefix, func(key string) {
			m.standings[key] = Standing{Verdict: protocol.Unhealthy, Failures: FailuresToCondemn, Cause: errBeforeStart}
		})
		return nil
	})
}

// Standing returns the zero value for a check that has not been tried.
func (m *Monitor) Standing(key string) Standing {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.standings[key]
}

// Wake has Run ask for the checks again.
func (m *Monitor) Wake() { signal(m.woken) }

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Config is what Run works with.
type Config struct {
	Interval time.Duration
	Logger   *slog.Logger
	// Checks returns those that exist now, by their keys.
	Checks func() map[string]Probe
	// Report is called when verdicts have changed. The checks go on while it blocks.
	Report func(context.Context)
}

// Run tries the checks until ctx ends.
func (m *Monitor) Run(ctx context.Context, config Config) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { newSchedule(m, config).run(ctx) })
	for {
		select {
		case <-m.changed:
		case <-ctx.Done():
			return
		}
		if err := m.store(); err != nil {
			config.Logger.Warn("cannot store the verdicts of health checks, so a restart would forget them", "error", err)
		}
		config.Report(ctx)
		select {
		case <-time.After(reportPause):
		case <-ctx.Done():
		}
	}
}

// note takes the result of one try.
func (m *Monitor) note(key string, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	before, now := m.standings[key], Standing{Verdict: protocol.Healthy}
	if err != nil {
		now = Standing{Verdict: before.Verdict, Failures: before.Failures + 1, Cause: err}
	}
	if now.Failures >= FailuresToCondemn {
		now.Verdict = protocol.Unhealthy
	}
	if m.standings[key] = now; now.Verdict != before.Verdict {
		signal(m.changed)
	}
}

// keepOnly forgets the checks that no longer exist.
func (m *Monitor) keepOnly(checks map[string]Probe) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for key := range m.standings {
		if checks[key] == nil {
			delete(m.standings, key)
			signal(m.changed)
		}
	}
}

// store writes only what differs from the file, and so nothing while all is well.
func (m *Monitor) store() error {
	differ := make(map[string]bool) // whether each is unhealthy
	m.mu.Lock()
	for key, standing := range m.standings {
		if standing.Verdict == protocol.Unhealthy {
			differ[key] = true
		}
	}
	m.mu.Unlock()
	err := m.state.View(func(tx *state.Tx) error {
		tx.Each(keyPrefix, func(key string) {
			if differ[key] {
				delete(differ, key)
			} else {
				differ[key] = false
			}
		})
		return nil
	})
	if err != nil || len(differ) == 0 {
		return err
	}
	return m.state.Update(func(tx *state.Tx) error {
		for key, unhealthy := range differ {
			if unhealthy {
				state.Write(tx, keyPrefix+key, true)
			} else {
				tx.Delete(keyPrefix + key)
			}
		}
		return nil
	})
}
