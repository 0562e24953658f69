package webhook

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/store"
)

const (
	// leadPace is how often a broker looks whether it leads, with receivers and with none.
	leadPace, idlePace = time.Second, time.Hour
	// storeRest is how soon it tries again after its store has failed.
	storeRest = 10 * time.Second
	// sortPause lets a crowd's events share transactions.
	sortPause = 100 * time.Millisecond
)

// errTermOver ends the sorting when the broker stops, another leads, or the receivers change.
var errTermOver = errors.New("the queues must be loaded again")

// Config is what a Dispatcher works with.
type Config struct {
	Store   store.Store
	Logger  *slog.Logger
	Version string
	// Leads reports whether this broker is the one of its cluster that delivers.
	Leads func() bool
	// Count is told how each attempt went, and of each event that is given up.
	Count func(result string)
}

// Dispatcher sorts the journal of events into a stored queue for each receiver, and delivers from those. Whoever causes an
// event waits for none of that. It is safe for concurrent use.
type Dispatcher struct {
	Config
	client *http.Client
	wake   chan struct{}
	hooks  atomic.Pointer[Hooks]
	queues atomic.Pointer[[]*queue] // while it delivers

	journalled atomic.Bool // the journal may have records
	complained time.Time   // when a failure of the store was last logged; it belongs to lead
}

// New returns a dispatcher with no receivers.
func New(config Config) *Dispatcher {
	d := &Dispatcher{Config: config, client: newClient(), wake: make(chan struct{}, 1)}
	d.SetHooks(nil)
	return d
}

// SetHooks replaces the receivers. Those that stay keep their queues, and are tried at once.
func (d *Dispatcher) SetHooks(hooks Hooks) {
	d.hooks.Store(&hooks)
	nudge(d.wake)
}

// Wants reports whether any receiver takes a type.
func (d *Dispatcher) Wants(kind events.Type) bool {
	return slices.ContainsFunc(*d.hooks.Load(), func(h Hook) bool { return h.wants(kind) })
}

// Queued returns how many deliveries wait at this broker.
func (d *Dispatcher) Queued() (count int) {
	if queues := d.queues.Load(); queues != nil {
		for _, q := range *queues {
			count += q.length()
		}
	}
	return count
}

// Run delivers, whenever this broker leads, until ctx ends.
func (d *Dispatcher) Run(ctx context.Context) error {
	defer d.client.CloseIdleConnections()
	g, running := errgroup.WithContext(ctx)
	g.Go(func() error {
		return d.Store.Watch(running, events.JournalPrefix, func(update store.Update) error {
			if slices.ContainsFunc(update.Entries, func(entry store.Entry) bool { return entry.Value != nil }) {
				d.journalled.Store(true)
				nudge(d.wake)
			}
			return nil
		})
	})
	g.Go(func() error {
		for running.Err() == nil {
			if d.Leads() {
				d.lead(running)
			} else {
				sleep(running, leadPace, nil)
			}
		}
		return nil
	})
	if err := g.Wait(); ctx.Err() == nil {
		return fmt.Errorf("following the store: %w", err)
	}
	return nil
}

// lead delivers until the receivers change or another broker leads. The queues outlast a store that fails, since only they
// know how long each event and receiver must rest.
func (d *Dispatcher) lead(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	hooks := d.hooks.Load()
	queues, err := d.load(ctx, hooks)
	if err != nil {
		if !errors.Is(err, errTermOver) {
			d.restAfter(ctx, err)
		}
		return
	}
	d.queues.Store(&queues)
	defer d.queues.Store(nil)
	for _, q := range queues {
		workers.Go(func() { q.run(ctx) })
	}
	pace := leadPace
	if len(queues) == 0 { // then it is no matter who leads
		pace = idlePace
	}
	for d.journalled.Store(true); d.inTerm(ctx, hooks); sleep(ctx, pace, d.wake) {
		if !d.journalled.Swap(false) {
			continue
		}
		if err := d.sort(ctx, hooks, queues); errors.Is(err, errTermOver) {
			return
		} else if err != nil {
			d.journalled.Store(true)
			d.restAfter(ctx, err)
		}
		sleep(ctx, sortPause, nil)
	}
}

// inTerm reports whether this broker is still to deliver, and to these receivers.
func (d *Dispatcher) inTerm(ctx context.Context, hooks *Hooks) bool {
	return ctx.Err() == nil && d.Leads() && d.hooks.Load() == hooks
}

// restAfter waits after a failure of the store, which it logs now and then.
func (d *Dispatcher) restAfter(ctx context.Context, err error) {
	if ctx.Err() == nil && time.Since(d.complained) > longestRetry {
		d.Logger.Error("cannot queue events for the webhooks, so they wait", "error", err)
		d.complained = time.Now()
	}
	sleep(ctx, storeRest, nil)
}

func (d *Dispatcher) load(ctx context.Context, hooks *Hooks) (queues []*queue, err error) {
	var overflow []store.Change
	for _, hook := range *hooks {
		q := &queue{Dispatcher: d, hook: hook, wake: make(chan struct{}, 1)}
		var stored []events.Event
		err := store.Visit(ctx, d.Store, q.key(""), "", func(_ string, event events.Event) (bool, error) {
			stored = append(stored, event)
			return true, nil
		})
		if err != nil {
			return nil, err
		}
		overflow = append(overflow, q.add(stored)...)
		queues = append(queues, q)
	}
	return queues, d.write(ctx, hooks, overflow)
}

// sort empties the journal into the queues. A record goes only after its events are in those, and sorting it twice does no harm.
func (d *Dispatcher) sort(ctx context.Context, hooks *Hooks, queues []*queue) error {
	for page, err := range d.Store.Pages(ctx, events.JournalPrefix, "") {
		if err != nil {
			return err
		}
		// Few at a time, so that the store holds little more than the queues may.
		for entries := range slices.Chunk(page, store.MaxChanges/2) {
			if err := d.sortSome(ctx, hooks, entries, queues); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Dispatcher) sortSome(ctx context.Context, hooks *Hooks, entries []store.Entry, queues []*queue) error {
	var changes []store.Change
	fresh := make([][]events.Event, len(queues))
	for _, entry := range entries {
		happened, err := store.Decode[[]events.Event](entry)
		if err != nil {
			return err
		}
		for _, event := range happened {
			for i, q := range queues {
				if q.hook.wants(event.Type) {
					changes, fresh[i] = append(changes, store.Put(q.key(event.ID), event)), append(fresh[i], event)
				}
			}
		}
	}
	for _, entry := range entries {
		changes = append(changes, store.Change{Key: entry.Key})
	}
	if err := d.write(ctx, hooks, changes); err != nil {
		return err
	}
	changes = nil
	for i, q := range queues {
		changes = append(changes, q.add(fresh[i])...)
	}
	return d.write(ctx, hooks, changes)
}

// write makes the changes in their order, and fails only with errTermOver. It repeats what the store refuses, because to give
// up halfway would leave events in the store that no queue knows.
func (d *Dispatcher) write(ctx context.Context, hooks *Hooks, changes []store.Change) error {
	for len(changes) > 0 {
		if !d.inTerm(ctx, hooks) {
			return errTermOver
		}
		some := changes[:min(len(changes), store.MaxChanges)] // an event is so small that these always fit
		if _, err := d.Store.Commit(ctx, nil, some); err != nil {
			d.restAfter(ctx, err)
			continue
		}
		changes = changes[len(some):]
	}
	return nil
}

// CleanUp deletes what was queued for receivers that the config no longer has. It waits a day, since another broker's may
// have them already.
func (d *Dispatcher) CleanUp(ctx context.Context) error {
	hooks, batch := d.hooks.Load(), store.Batch{Store: d.Store}
	err := store.Visit(ctx, d.Store, queuePrefix, "", func(name string, event events.Event) (bool, error) {
		if id, _, _ := strings.Cut(name, "/"); hooks.has(id) || time.Since(event.Time) <= retrySpan {
			return true, nil
		}
		return true, batch.Add(ctx, store.Change{Key: queuePrefix + name})
	})
	if err != nil {
		return err
	}
	return batch.Flush(ctx)
}
