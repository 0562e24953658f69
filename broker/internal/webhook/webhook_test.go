package webhook

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/store"
)

const secret = "whsec_AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"

// rig is a real store in virtual time, with a function in the place of the network.
type rig struct {
	*testing.T
	*Dispatcher
	stream *events.Stream
	stop   func()

	mu       sync.Mutex
	answer   func(events.Event) (status int, retryAfter string)
	attempts []time.Time
	taken    []string
	counts   map[string]int
}

func inRig(t *testing.T, test func(*rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, counts: make(map[string]int)}
		bolt, err := store.OpenBolt(filepath.Join(t.TempDir(), "broker.db"))
		r.must(err)
		t.Cleanup(func() { r.stop(); r.must(bolt.Close()) })
		r.Dispatcher = New(Config{Store: bolt, Logger: slog.New(slog.DiscardHandler), Leads: func() bool { return true }, Count: func(result string) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.counts[result]++
		}})
		r.client.Transport, r.stream = r, &events.Stream{Wanted: r.Wants}
		var hooks Hooks
		r.must(hooks.Add("https://receiver.invalid", secret, nil))
		r.SetHooks(hooks)
		r.answers(http.StatusServiceUnavailable)
		r.start()
		test(r)
	})
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) start() {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- r.Dispatcher.Run(ctx) }()
	r.stop = sync.OnceFunc(func() { cancel(); r.must(<-done); time.Sleep(2 * partingPatience) })
}

func (r *rig) RoundTrip(request *http.Request) (*http.Response, error) {
	var event events.Event
	if err := json.NewDecoder(request.Body).Decode(&event); err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	status, pause := r.answer(event)
	if r.attempts = append(r.attempts, time.Now()); status == http.StatusOK {
		r.taken = append(r.taken, event.Text)
	}
	return &http.Response{StatusCode: status, Header: http.Header{"Retry-After": {pause}}, Body: http.NoBody}, nil
}

func (r *rig) answerWith(answer func(events.Event) (int, string)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answer = answer
}

func (r *rig) answers(status int) {
	r.answerWith(func(events.Event) (int, string) { return status, "" })
}

// raise stores an event for each text, whose first word is its machine.
func (r *rig) raise(texts ...string) {
	var happened []events.Event
	for _, text := range texts {
		happened = append(happened, events.Event{Type: events.MachinePending, Text: text, Data: events.Data{MachineID: strings.Fields(text)[0]}})
	}
	_, err := r.Store.Commit(r.Context(), nil, r.stream.Changes(happened))
	r.must(err)
}

// after lets time pass, and checks what was taken meanwhile, and how many records are left.
func (r *rig) after(span time.Duration, stored int, taken ...string) {
	r.Helper()
	time.Sleep(span)
	synctest.Wait()
	records, err := r.Store.Scan(r.Context(), "", "", 2*maxQueued)
	r.must(err)
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.taken, taken) || len(records) != stored {
		r.Fatalf("%.200s were taken and %d are stored; it should be %.200s and %d", fmt.Sprint(r.taken), len(records), fmt.Sprint(taken), stored)
	}
	r.taken = nil
}

func TestAnEventIsTriedForADayOverRestarts(t *testing.T) {
	inRig(t, func(r *rig) {
		r.raise("a first")
		r.after(12*time.Hour, 1)
		r.stop()
		r.raise("a second")
		r.start()
		r.after(12*time.Hour-time.Minute, 2)
		r.after(2*longestRetry, 1)
		r.answers(http.StatusOK)
		r.after(longestRetry, 0, "a second")
		if r.counts[resultDropped] != 1 || r.counts[resultOK] != 1 || r.counts[resultFailed] > 500 {
			t.Errorf("it has counted %v", r.counts)
		}

		r.stop()
		r.raise("a third")
		time.Sleep(2 * retrySpan)
		r.start()
		r.after(time.Second, 0, "a third")
	})
}

func TestADeadReceiverHasABoundedQueueAndFewAttempts(t *testing.T) {
	inRig(t, func(r *rig) {
		var texts []string
		for i := range maxQueued + 500 {
			texts = append(texts, fmt.Sprint("m", i))
		}
		for some := range slices.Chunk(texts, 1000) {
			r.raise(some...)
		}
		r.after(time.Hour, maxQueued)
		if len(r.attempts) > 200 || r.Queued() != maxQueued || r.counts[resultDropped] != 500 {
			t.Errorf("there were %d attempts, %d wait, and it has counted %v", len(r.attempts), r.Queued(), r.counts)
		}

		r.SetHooks(nil)
		r.must(r.CleanUp(t.Context()))
		r.after(retrySpan, maxQueued)
		r.must(r.CleanUp(t.Context()))
		r.after(0, 0)
	})
}

func TestARefusedEventHoldsUpOnlyItsMachine(t *testing.T) {
	inRig(t, func(r *rig) {
		r.answerWith(func(event events.Event) (int, string) {
			if event.Text == "a offline" {
				return http.StatusBadRequest, ""
			}
			return http.StatusOK, ""
		})
		r.raise("a offline", "b offline", "a online", "b online")
		r.after(time.Hour, 2, "b offline", "b online")
		r.raise("c offline")
		r.after(longestRest+time.Second, 2, "c offline")
		r.answers(http.StatusOK)
		r.after(longestRetry, 0, "a offline", "a online")
	})
}

func TestRetryAfterIsKept(t *testing.T) {
	inRig(t, func(r *rig) {
		r.answerWith(func(events.Event) (int, string) { return http.StatusTooManyRequests, "90" })
		r.raise("a", "b")
		r.after(time.Second, 2)
		r.answers(http.StatusOK)
		r.after(88*time.Second, 2)
		r.after(2*time.Second, 0, "b", "a") // the one that has yet to fail goes first
	})
}
