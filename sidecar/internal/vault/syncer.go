package vault

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/session"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

const (
	// maxSyncs stays within what a broker queues for one link.
	maxSyncs = 4

	firstRetry = 250 * time.Millisecond
	lastRetry  = 30 * time.Second
	// freshPatience is how long a read waits for a sync before it makes do with this machine's copy.
	freshPatience = 3 * time.Second
)

// errMore asks for another round at once, after others have had their turn.
var errMore = errors.New("there is more to sync")

// syncer runs a round of syncing when it is stirred, when the link or its rights change, and again after a fault.
type syncer struct {
	holdings *holdings
	round    func(context.Context, *uplink.Session) error
	wake     chan struct{}
	ctx      context.Context
	cancel   context.CancelFunc

	mu      sync.Mutex
	asked   int // counts the stirs
	served  int // those that came before the last whole round began
	fault   error
	changed chan struct{} // closed and replaced when there may be more to read
}

func (h *holdings) keep(round func(context.Context, *uplink.Session) error) *syncer {
	s := &syncer{holdings: h, round: round, wake: make(chan struct{}, 1), changed: make(chan struct{})}
	s.ctx, s.cancel = context.WithCancel(h.ctx)
	return s
}

func (s *syncer) start() { s.holdings.tasks.Go(s.run) }

func (s *syncer) run() {
	var seen uplink.Standing
	var retry <-chan time.Time
	for due, pause := false, firstRetry; s.ctx.Err() == nil; {
		standing, changed := s.holdings.Uplink.Standing()
		if standing.Session != nil && (due || standing != seen) {
			err := s.once(standing.Session)
			seen, due, retry = standing, errors.Is(err, errMore), nil
			if err == nil || due {
				pause = firstRetry
			} else {
				retry, pause = time.After(pause-rand.N(pause/2)), min(2*pause, lastRetry)
			}
			continue
		}
		select {
		case <-s.wake:
			due = true
		case <-retry:
			due = true
		case <-changed:
		case <-s.ctx.Done():
		}
	}
}

func (s *syncer) once(link *uplink.Session) error {
	s.holdings.turns <- struct{}{}
	defer func() { <-s.holdings.turns }()
	s.mu.Lock()
	asked := s.asked
	s.mu.Unlock()
	err := s.round(s.ctx, link)
	if errors.Is(err, errMore) || s.ctx.Err() != nil {
		return err
	}
	fault := err
	if errors.Is(err, session.ErrOver) || errors.Is(err, protocol.OutcomeUnknown) || errors.Is(err, protocol.Busy) {
		fault = nil // the link's own, which the status shows
	}
	s.mu.Lock()
	news := fault != nil && (s.fault == nil || s.fault.Error() != fault.Error())
	s.served, s.fault = asked, fault
	s.mu.Unlock()
	s.signal()
	if news {
		s.holdings.Logger.Warn("cannot sync", "cause", fault)
	}
	return err
}

// stir asks for a round, and returns its number among the stirs.
func (s *syncer) stir() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
	s.asked++
	return s.asked
}

// signal wakes the readers that wait.
func (s *syncer) signal() {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *syncer) look() (served int, changed <-chan struct{}, fault error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.served, s.changed, s.fault
}

// refresh waits for a whole round, for a moment and only while there is a link.
func (s *syncer) refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, freshPatience)
	defer cancel()
	for asked := s.stir(); ctx.Err() == nil; {
		standing, moved := s.holdings.Uplink.Standing()
		served, changed, _ := s.look()
		if standing.Session == nil || served >= asked {
			return
		}
		select {
		case <-changed:
		case <-moved:
		case <-ctx.Done():
		}
	}
}

// poll runs read again after each change, until it is content or the wait is over.
func (s *syncer) poll(ctx context.Context, wait time.Duration, read func() (content bool)) {
	over := time.NewTimer(wait)
	defer over.Stop()
	for {
		_, changed, _ := s.look() // before the reading, so that no change falls between the two
		if read() {
			return
		}
		select {
		case <-changed:
			continue
		case <-over.C:
		case <-ctx.Done():
		case <-s.ctx.Done():
		}
		return
	}
}
