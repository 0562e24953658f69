package health

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// A try has one interval, within these bounds.
	leastPatience = time.Second
	mostPatience  = 5 * time.Second
	// laneWidth is how many tries of one lane run at once.
	laneWidth = 128
)

// check is one probe's place in the schedule.
type check struct {
	key   string
	probe Probe
	lane  *lane // while it waits or runs
	began time.Time
	// stalls says that its last try took all its time, or that it has had none.
	stalls bool
	gone   bool
}

// lane is a queue of checks that are due.
type lane struct {
	waiting []*check
	running int
}

type result struct {
	check   *check
	err     error
	stalled bool
}

// schedule belongs to the goroutine that runs it. Checks that stall have a lane of their own, so that a thousand apps
// which hang delay only each other.
type schedule struct {
	Config
	monitor        *Monitor
	checks         map[string]*check
	prompt, stalls lane
	results        chan result
}

func newSchedule(m *Monitor, config Config) *schedule {
	return &schedule{Config: config, monitor: m, checks: make(map[string]*check), results: make(chan result)}
}

func (s *schedule) run(ctx context.Context) {
	pace := time.NewTicker(s.Interval)
	defer pace.Stop()
	for s.reconcile(); ctx.Err() == nil; {
		s.start(ctx, &s.prompt)
		s.start(ctx, &s.stalls)
		var due <-chan time.Time
		if len(s.checks) > 0 { // a machine with none sleeps
			due = pace.C
		}
		select {
		case <-s.monitor.woken:
			s.reconcile()
		case <-due:
			s.enqueueDue()
		case r := <-s.results:
			r.check.lane.running--
			r.check.lane, r.check.stalls = nil, r.stalled
			if !r.check.gone && ctx.Err() == nil {
				s.monitor.note(r.check.key, r.err)
			}
		case <-ctx.Done():
		}
	}
	for range s.prompt.running + s.stalls.running {
		<-s.results
	}
}

// reconcile puts a new check at the tail of its queue, so that an app which keeps adding some takes no other's turn.
func (s *schedule) reconcile() {
	now := s.Checks()
	s.monitor.keepOnly(now)
	for key, c := range s.checks {
		if c.gone = now[key] == nil; c.gone {
			delete(s.checks, key)
		}
	}
	var added []*check
	for key, probe := range now {
		if s.checks[key] == nil {
			s.checks[key] = &check{key: key, probe: probe, lane: &s.stalls, stalls: true}
			added = append(added, s.checks[key])
		}
	}
	isGone := func(c *check) bool { return c.gone }
	s.prompt.waiting = slices.DeleteFunc(s.prompt.waiting, isGone)
	s.stalls.waiting = append(slices.DeleteFunc(s.stalls.waiting, isGone), added...)
}

// enqueueDue leaves out a check that has only just been tried, so that one short fault does not count twice.
func (s *schedule) enqueueDue() {
	for _, c := range s.checks {
		if c.lane != nil || time.Since(c.began) < s.Interval/2 {
			continue
		}
		if c.lane = &s.prompt; c.stalls {
			c.lane = &s.stalls
		}
		c.lane.waiting = append(c.lane.waiting, c)
	}
}

func (s *schedule) start(ctx context.Context, l *lane) {
	for ; l.running < laneWidth && len(l.waiting) > 0; l.running++ {
		c := l.waiting[0]
		l.waiting, c.began = l.waiting[1:], time.Now()
		go func() { s.results <- s.try(ctx, c) }() // run takes every result
	}
}

func (s *schedule) try(ctx context.Context, c *check) result {
	patience := min(max(s.Interval, leastPatience), mostPatience)
	deadline := time.Now().Add(patience)
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	r := result{check: c, err: c.probe(ctx)}
	if r.stalled = !time.Now().Before(deadline); r.stalled && r.err != nil {
		r.err = fmt.Errorf("it gave no answer within %v", protocol.Duration(patience))
	}
	return r
}
