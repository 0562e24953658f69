package health

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/state"
)

const interval = 10 * time.Second

// watch runs a monitor until the test ends, and counts its reports.
func watch(t *testing.T, checks map[string]Probe) (m *Monitor, reports *atomic.Int32) {
	t.Helper()
	return watchChanging(t, func() map[string]Probe { return checks })
}

func watchChanging(t *testing.T, checks func() map[string]Probe) (m *Monitor, reports *atomic.Int32) {
	t.Helper()
	file, err := state.Open(filepath.Join(t.TempDir(), "state", "db"))
	if err != nil {
		t.Fatal(err)
	}
	m, reports = NewMonitor(file), new(atomic.Int32)
	ended := make(chan error)
	go func() {
		m.Run(t.Context(), Config{
			Interval: interval, Logger: slog.New(slog.DiscardHandler),
			Checks: checks, Report: func(context.Context) { reports.Add(1) },
		})
		ended <- file.Close()
	}()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	return m, reports
}

func TestThreeFailuresInARowCondemnAndOneSuccessMends(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const results, verdicts = "xx.xx.xxxx.", "??++++++--+"
		var tries atomic.Int32
		m, reports := watch(t, map[string]Probe{"a": func(context.Context) error {
			if results[tries.Add(1)-1] == 'x' {
				return errors.New("no")
			}
			return nil
		}})
		time.Sleep(time.Second)
		for i := range verdicts {
			if i > 0 {
				time.Sleep(interval)
			}
			if got := "?+-"[m.Standing("a").Verdict]; got != verdicts[i] || int(tries.Load()) != i+1 {
				t.Fatalf("after %s and %d tries: got %c, want %c", results[:i+1], tries.Load(), got, verdicts[i])
			}
		}
		if reports.Load() != 3 || m.state.Flushes() > 3 {
			t.Errorf("three changes took %d reports and %d writes", reports.Load(), m.state.Flushes())
		}
	})
}

func TestChecksThatHangAreBoundedAndDelayNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var running, tries atomic.Int32
		checks := map[string]Probe{"well": func(context.Context) error { tries.Add(1); return nil }}
		for i := range protocol.MaxDevices {
			checks[fmt.Sprint(i)] = func(ctx context.Context) error {
				if n := running.Add(1); n > laneWidth {
					t.Errorf("%d run at once", n)
				}
				defer running.Add(-1)
				<-ctx.Done()
				return ctx.Err()
			}
		}
		m, reports := watch(t, checks)
		time.Sleep(3*time.Minute + time.Second)
		for i := range protocol.MaxDevices {
			if standing := m.Standing(fmt.Sprint(i)); standing.Verdict != protocol.Unhealthy {
				t.Fatalf("check %d: %+v", i, standing)
			}
		}
		before := tries.Load()
		time.Sleep(10 * interval)
		if got := tries.Load() - before; got != 10 || reports.Load() > 50 {
			t.Errorf("the well one was tried %d times in 10 intervals; %d reports", got, reports.Load())
		}
	})
}

func TestNewChecksTakeNoOthersTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mended atomic.Bool
		hang := func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }
		printer := func(ctx context.Context) error {
			if mended.Load() {
				return nil
			}
			return hang(ctx)
		}
		m, _ := watchChanging(t, func() map[string]Probe {
			checks := map[string]Probe{"printer": printer}
			for i := range 2 * laneWidth {
				checks[fmt.Sprint(time.Now().Unix(), " ", i)] = hang
			}
			return checks
		})
		for _, want := range []protocol.Health{protocol.Unhealthy, protocol.Healthy} {
			for range 90 {
				time.Sleep(time.Second)
				m.Wake()
			}
			if got := m.Standing("printer"); got.Verdict != want {
				t.Fatalf("got %+v, want the verdict %d", got, want)
			}
			mended.Store(true)
		}
	})
}
