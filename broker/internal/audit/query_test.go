package audit

import (
	"context"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/store"
)

// history writes an event for each letter, ever further apart. Capitals are changes, and the rest counted.
func history(t *testing.T, letters string) *Log {
	bolt, err := store.OpenBolt(filepath.Join(t.TempDir(), "broker.db"))
	must(t, err)
	t.Cleanup(func() { must(t, bolt.Close()) })
	l := New(bolt, slog.New(slog.DiscardHandler))
	for i, letter := range strings.Split(letters, "") {
		time.Sleep(time.Second << (3 * i))
		if event := (Event{Action: letter, Detail: strings.Repeat("x", maxText)}); letter >= "a" {
			l.Count(event)
		} else {
			_, err = bolt.Commit(t.Context(), nil, []store.Change{l.Change(event)})
			must(t, err)
		}
	}
	return l
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, events []Event, want string) {
	t.Helper()
	got := ""
	for _, event := range events {
		got += event.Action
	}
	if got != want {
		t.Fatalf("got the events %q, want %q", got, want)
	}
}

func TestLatestPagesBackThroughEverySpan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := history(t, "AbCdEfGh")
		for limit := 1; limit < 10; limit++ {
			var all []Event
			for after := ""; ; after = all[len(all)-1].ID {
				page, err := l.Latest(t.Context(), Filter{After: after}, limit)
				must(t, err)
				if all = append(all, page...); len(page) != limit {
					break
				}
			}
			expect(t, all, "hGfEdCbA")
			slices.Reverse(all)
			some, err := l.Latest(t.Context(), Filter{Since: all[2].Time(), Until: all[5].Time()}, limit)
			must(t, err)
			expect(t, some, "fEdC"[:min(limit, 4)])
		}
	})
}

func TestPruneTakesTheOldThenTheCountedThenChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := history(t, "AbCdEfGh")
		all, err := l.List(t.Context(), Filter{}, 100)
		must(t, err)
		if l.Size() < 8*maxText {
			t.Fatalf("the size of %d leaves events out", l.Size())
		}
		for _, want := range []string{"CdEfGh", "CEfGh", "CEG", "G"} {
			l.Quota = int64(len(want)) * (maxText + 60)
			must(t, l.Prune(t.Context(), all[2].Time()))
			left, err := l.List(t.Context(), Filter{}, 100)
			must(t, err)
			if expect(t, left, want); l.Size() > l.Quota || l.Size() < int64(len(want))*maxText {
				t.Fatalf("%q has the size %d", want, l.Size())
			}
		}
	})
}

// impatient is a store that minds its context, as etcd does.
type impatient struct{ store.Store }

func (s impatient) Commit(ctx context.Context, conditions []store.Condition, changes []store.Change) (int64, error) {
	if ctx.Err() != nil {
		return 0, ctx.Err()
	}
	return s.Store.Commit(ctx, conditions, changes)
}

func TestAReaderWhoHangsUpCostsNoEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := history(t, "ab")
		l.store = impatient{l.store}
		gone, hangUp := context.WithCancel(t.Context())
		hangUp()
		_, _ = l.List(gone, Filter{}, 100)
		events, err := l.List(t.Context(), Filter{}, 100)
		must(t, err)
		expect(t, events, "ab")
	})
}
