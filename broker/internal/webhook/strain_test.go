package webhook

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/broker/internal/store"
)

func TestAFullQueueDropsFromTheMachineWithTheMost(t *testing.T) {
	inRig(t, func(r *rig) {
		r.raise("thief revoked", "shop offline", "shop online")
		for range maxQueued / 1000 {
			r.raise(slices.Repeat([]string{"noisy"}, 1000)...)
		}
		r.after(time.Minute, maxQueued)
		r.answerWith(func(event events.Event) (int, string) {
			if event.Text == "noisy" {
				return http.StatusBadRequest, ""
			}
			return http.StatusOK, ""
		})
		time.Sleep(2 * longestRetry)
		r.mu.Lock()
		slices.Sort(r.taken)
		r.mu.Unlock()
		r.after(0, maxQueued-3, "shop offline", "shop online", "thief revoked")
	})
}

func TestManyRefusedEventsHoldUpNoOtherMachine(t *testing.T) {
	inRig(t, func(r *rig) {
		r.answerWith(func(event events.Event) (int, string) {
			if strings.HasSuffix(event.Text, "refused") {
				return http.StatusBadRequest, ""
			}
			return http.StatusOK, ""
		})
		const refused = 20
		for i := range refused {
			r.raise(fmt.Sprint("m", i, " refused"))
		}
		r.after(2*time.Hour, refused)
		r.raise("other offline")
		r.after(longestRest+2*forgetPace, refused, "other offline")
	})
}

// guardedStore asks before each commit.
type guardedStore struct {
	store.Store
	allow func([]store.Change) error
}

func (s guardedStore) Commit(ctx context.Context, conditions []store.Condition, changes []store.Change) (int64, error) {
	if err := s.allow(changes); err != nil {
		return 0, err
	}
	return s.Store.Commit(ctx, conditions, changes)
}

func TestAFullStoreCutsNoPauseShort(t *testing.T) {
	inRig(t, func(r *rig) {
		r.answerWith(func(events.Event) (int, string) { return http.StatusTooManyRequests, "3600" })
		r.raise("a")
		r.after(time.Second, 1)
		r.stop()
		r.raise("b")
		var room atomic.Bool
		r.Store = guardedStore{r.Store, func(changes []store.Change) error {
			if !room.Load() && changes[0].Value != nil {
				return errors.New("the disk is full")
			}
			return nil
		}}
		r.start()
		r.after(50*time.Minute, 2)
		if len(r.attempts) != 2 {
			t.Errorf("there were %d attempts, and should be one for each start", len(r.attempts))
		}
		room.Store(true)
		r.answers(http.StatusOK)
		r.after(11*time.Minute, 0, "b", "a")
	})
}

func TestSortingEndsWithTheTerm(t *testing.T) {
	for _, end := range []string{"a stop", "another leader"} {
		t.Run(end, func(t *testing.T) {
			inRig(t, func(r *rig) {
				r.stop()
				r.raise(slices.Repeat([]string{"a"}, 10*store.MaxChanges)...)
				var commits atomic.Int32
				r.Store = guardedStore{r.Store, func([]store.Change) error {
					commits.Add(1)
					time.Sleep(time.Second)
					return nil
				}}
				r.Leads = func() bool { return end == "a stop" || commits.Load() == 0 }
				r.start()
				if time.Sleep(time.Second / 2); end == "a stop" {
					r.stop()
				}
				time.Sleep(time.Minute)
				if commits.Load() != 1 {
					t.Errorf("it made %d commits, though its term ended in the first", commits.Load())
				}
			})
		})
	}
}
