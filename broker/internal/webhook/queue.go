package webhook

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/store"
)

const (
	queuePrefix = "webhook/" // HOOK/EVENT

	// maxQueued is room for 5,000 machines to go and come back. Past it, events are dropped.
	maxQueued = 10_000
	// retrySpan is how long an event is tried.
	retrySpan = 24 * time.Hour

	// An event that failed waits, twice as long each time. So does its receiver, but less, so that an event which it always
	// refuses holds up no others, and a long queue is no flood for one that is down.
	firstRetry, longestRetry = time.Second, 5 * time.Minute
	firstRest, longestRest   = 100 * time.Millisecond, 30 * time.Second

	// partingPatience is what a broker that stops gives an attempt, and then the store, so that it need not repeat the event.
	partingPatience = time.Second
	// forgetPace lets the deletions of a long queue share flushes.
	forgetPace = time.Second
)

// The results by which deliveries are counted.
const (
	resultOK      = "ok"
	resultFailed  = "failed"
	resultDropped = "dropped"
)

// delivery is an event that one receiver has yet to take. The store has only the event, so a failure writes nothing.
type delivery struct {
	events.Event
	failures int
	due      time.Time
}

// queue serves one receiver, one event at a time.
type queue struct {
	*Dispatcher
	hook Hook
	wake chan struct{}
	// spent has the IDs of the events that are done with, and still in the store. It belongs to run.
	spent []string

	mu      sync.Mutex
	waiting []*delivery // the oldest first
	dropped int         // since that was last logged
}

func (q *queue) key(id string) string { return queuePrefix + q.hook.id + "/" + id }

// add returns the deletions of what finds no room any more.
func (q *queue) add(fresh []events.Event) (overflow []store.Change) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, event := range fresh {
		q.waiting = append(q.waiting, &delivery{Event: event})
	}
	nudge(q.wake)
	if len(q.waiting) <= maxQueued {
		return nil
	}
	lost := surplus(q.waiting, len(q.waiting)-maxQueued)
	q.waiting = slices.DeleteFunc(q.waiting, func(d *delivery) bool {
		if lost[d] {
			overflow = append(overflow, store.Change{Key: q.key(d.ID)})
			q.Count(resultDropped)
		}
		return lost[d]
	})
	q.dropped += len(lost)
	return overflow
}

// surplus picks count deliveries, each the oldest of the machine that then has the most waiting, so that one machine cannot
// push out the events of the others.
func surplus(waiting []*delivery, count int) map[*delivery]bool {
	type ranked struct{ place, later int } // later counts the newer ones of its machine
	ranks, seen := make([]ranked, len(waiting)), make(map[string]int)
	for i, d := range slices.Backward(waiting) {
		ranks[i] = ranked{i, seen[d.Data.MachineID]}
		seen[d.Data.MachineID]++
	}
	slices.SortFunc(ranks, func(a, b ranked) int { return cmp.Or(b.later-a.later, a.place-b.place) })
	picked := make(map[*delivery]bool, count)
	for _, rank := range ranks[:count] {
		picked[waiting[rank.place]] = true
	}
	return picked
}

func (q *queue) length() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting)
}

// next returns what to try now, or else how long to wait. The events of one machine keep their order, so that the last word
// on it is the true one. Among the machines, the event that has failed the least goes first, so that those which the receiver
// always refuses cannot take every turn.
func (q *queue) next() (best *delivery, wait time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	now, seen := time.Now(), make(map[string]bool)
	wait = longestRetry
	for _, d := range q.waiting {
		if seen[d.Data.MachineID] {
			continue
		}
		seen[d.Data.MachineID] = true
		switch left := d.due.Sub(now); {
		case left > 0:
			wait = min(wait, left)
		case d.failures == 0:
			return d, 0
		case best == nil || d.failures < best.failures:
			best, wait = d, 0
		}
	}
	return best, wait
}

// settle notes an attempt. Only a failure drops what is old, so a broker that was off for a day still tries.
func (q *queue) settle(tried *delivery, taken bool) (dropped int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if taken {
		q.Count(resultOK)
	} else {
		q.Count(resultFailed)
		tried.due = time.Now().Add(backOff(tried.failures, firstRetry, longestRetry))
		tried.failures++
	}
	q.waiting = slices.DeleteFunc(q.waiting, func(d *delivery) bool {
		switch {
		case taken && d == tried:
		case !taken && time.Since(d.Time) > retrySpan:
			q.dropped++
			q.Count(resultDropped)
		default:
			return false
		}
		q.spent = append(q.spent, d.ID)
		return true
	})
	dropped, q.dropped = q.dropped, 0
	return dropped
}

// backOff doubles with each failure, and takes up to a quarter off by chance.
func backOff(failures int, first, longest time.Duration) time.Duration {
	span := min(first<<min(failures, 20), longest)
	return span - rand.N(span/4)
}

// forget deletes what is spent from the store. What it cannot is tried at the next call, or at worst delivered again.
func (q *queue) forget(ctx context.Context) {
	for len(q.spent) > 0 {
		var changes []store.Change
		for _, id := range q.spent[:min(len(q.spent), store.MaxChanges)] {
			changes = append(changes, store.Change{Key: q.key(id)})
		}
		if _, err := q.Store.Commit(ctx, nil, changes); err != nil {
			return
		}
		q.spent = q.spent[len(changes):]
	}
}

// run delivers until ctx ends.
func (q *queue) run(ctx context.Context) {
	attempts, stopAttempts := outlast(ctx, partingPatience)
	defer stopAttempts()
	writes, stopWrites := outlast(ctx, 2*partingPatience)
	defer stopWrites()
	defer q.forget(writes)

	var failures int // in a row
	var lastFailure string
	for forgot := time.Now(); ctx.Err() == nil; {
		d, wait := q.next()
		if d == nil || time.Since(forgot) > forgetPace {
			q.forget(writes)
			forgot = time.Now()
		}
		if d == nil {
			sleep(ctx, wait, q.wake)
			continue
		}
		result := q.post(attempts, q.hook, d.Event)
		if result.failure != "" && ctx.Err() != nil {
			return
		}
		if dropped := q.settle(d, result.failure == ""); dropped > 0 {
			q.Logger.Error("a webhook has lost events, which were a day old or found its queue full", "webhook", q.hook.number, "events", dropped)
		}
		switch result.failure {
		case lastFailure:
		case "":
			q.Logger.Info("a webhook takes events again", "webhook", q.hook.number)
		default:
			q.Logger.Warn("a webhook fails, and its events are tried for a day", "webhook", q.hook.number, "cause", result.failure)
		}
		if lastFailure = result.failure; lastFailure == "" {
			failures = 0
			continue
		}
		sleep(ctx, max(backOff(failures, firstRest, longestRest), result.retryAfter), nil)
		failures++
	}
}

// outlast returns a context that ends a while after its parent.
func outlast(parent context.Context, span time.Duration) (context.Context, func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(parent))
	stop := context.AfterFunc(parent, func() { time.AfterFunc(span, cancel) })
	return ctx, func() { stop(); cancel() }
}

func sleep(ctx context.Context, span time.Duration, wake <-chan struct{}) {
	select {
	case <-time.After(span):
	case <-wake:
	case <-ctx.Done():
	}
}

func nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
