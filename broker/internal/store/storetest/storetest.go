// Package storetest holds the tests that every implementation of store.Store must pass.
package storetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/broker/internal/store"
)

// Run tests an implementation. Create makes an empty store, and returns a function that opens it, also after Close.
func Run(t *testing.T, create func(*testing.T) (open func() (store.Store, error))) {
	for name, test := range map[string]func(*subject){
		"get": get, "scan": scan, "conditions": conditions, "limit": limit, "contention": contention,
		"watch": watch, "failed watch": failedWatch, "reopening": reopening, "format": format,
		"snapshot": snapshot, "size": size, "a key twice": keyTwice, "large values": largeValues,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := &subject{t: t, ctx: t.Context(), open: create(t)}
			s.Store = must(s.open())
			t.Cleanup(func() { equal(s, s.Close(), nil) })
			test(s)
		})
	}
}

type subject struct {
	store.Store
	t    *testing.T
	ctx  context.Context
	open func() (store.Store, error)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal[T any](s *subject, got, want T) {
	s.t.Helper()
	if !reflect.DeepEqual(got, want) {
		s.t.Fatalf("got %+v, want %+v", got, want)
	}
}

func put(key, value string) store.Change { return store.Change{Key: key, Value: []byte(value)} }

func entry(key, value string, revision int64) store.Entry {
	return store.Entry{Key: key, Value: []byte(value), Revision: revision}
}

func (s *subject) commit(changes ...store.Change) int64 { return must(s.Commit(s.ctx, nil, changes)) }

func (s *subject) get(key string) store.Entry { return must(s.Get(s.ctx, key)) }

func get(s *subject) {
	equal(s, s.get("a"), store.Entry{Key: "a"})
	first := s.commit(put("a", "1"), put("b", "2"), put("empty", ""))
	second := s.commit(put("a", "3"))
	equal(s, 0 < first && first < second, true)
	s.get("b").Value[0] = 'x' // the bytes are the caller's
	equal(s, []store.Entry{s.get("a"), s.get("b"), s.get("empty")}, []store.Entry{entry("a", "3", second), entry("b", "2", first), entry("empty", "", first)})
	s.commit(store.Change{Key: "a"}, store.Change{Key: "never"})
	equal(s, s.get("a"), store.Entry{Key: "a"})
}

func scan(s *subject) {
	keys := func(prefix, after string, limit int) (keys string) {
		for _, entry := range must(s.Scan(s.ctx, prefix, after, limit)) {
			keys += entry.Key + " "
		}
		return keys
	}
	equal(s, keys("", "", 9), "")
	s.commit(put("m/b", ""), put("n", ""), put("m/ab", ""), put("m/", ""), put("m", ""), put("m/a", ""))
	equal(s, keys("", "", 9), "m m/ m/a m/ab m/b n ")
	equal(s, keys("m/", "", 2), "m/ m/a ")
	equal(s, keys("m/", "m/a", 9), "m/ab m/b ")
	equal(s, keys("m/", "m/aa", 1), "m/ab ")
	equal(s, keys("m/", "a", 1), "m/ ")
	equal(s, keys("m/", "m/b", 9), "")
}

func conditions(s *subject) {
	stale := s.commit(put("a", "1"))
	current := s.commit(put("a", "2"))
	holds := store.Condition{Key: "a", Revision: current}
	for _, broken := range []store.Condition{{Key: "a"}, {Key: "a", Revision: stale}, {Key: "b", Revision: current}} {
		_, err := s.Commit(s.ctx, []store.Condition{holds, broken}, []store.Change{{Key: "a"}, put("b", "1")})
		equal(s, errors.Is(err, store.ErrConflict), true)
		equal(s, must(s.Scan(s.ctx, "", "", 9)), []store.Entry{entry("a", "2", current)})
	}
	must(s.Commit(s.ctx, []store.Condition{holds, {Key: "b"}}, []store.Change{{Key: "a"}}))
	must(s.Commit(s.ctx, []store.Condition{{Key: "a"}}, []store.Change{put("a", "2")}))
	_, err := s.Commit(s.ctx, []store.Condition{holds}, []store.Change{{Key: "a"}})
	equal(s, errors.Is(err, store.ErrConflict), true) // the same value again is another revision
}

func limit(s *subject) {
	const batches = 5 // several pages of Each
	var changes []store.Change
	for i := range batches * store.MaxChanges {
		changes = append(changes, put(fmt.Sprintf("k%04d", i), ""))
	}
	_, err := s.Commit(s.ctx, nil, changes[:store.MaxChanges+1])
	equal(s, err != nil && s.get("k0000").Revision == 0, true)
	for i := range batches {
		s.commit(changes[i*store.MaxChanges:][:store.MaxChanges]...)
	}
	var visited []store.Change
	equal(s, store.Each(s.ctx, s, "k", "", func(entry store.Entry) (bool, error) {
		visited = append(visited, put(entry.Key, string(entry.Value)))
		return true, nil
	}), nil)
	equal(s, visited, changes)
}

// follow watches until the test ends.
func (s *subject) follow(prefix string) (next func() store.Update) {
	updates, ended := make(chan store.Update, 1000), make(chan error)
	go func() { ended <- s.Watch(s.ctx, prefix, func(u store.Update) error { updates <- u; return nil }) }()
	s.t.Cleanup(func() { equal(s, errors.Is(<-ended, context.Canceled), true) })
	return func() (update store.Update) {
		select {
		case update = <-updates:
		case <-time.After(30 * time.Second):
			s.t.Fatal("no update came")
		}
		return update
	}
}

// contention also shows that a watch which starts amid commits misses none and repeats none.
func contention(s *subject) {
	const writers = 20
	s.commit(put("n", "0"))
	var group errgroup.Group
	for range writers {
		group.Go(func() error {
			for {
				old := s.get("n")
				next := put("n", strconv.Itoa(must(strconv.Atoi(string(old.Value)))+1))
				if _, err := s.Commit(s.ctx, []store.Condition{{Key: "n", Revision: old.Revision}}, []store.Change{next}); !errors.Is(err, store.ErrConflict) {
					return err
				}
			}
		})
	}
	next := s.follow("n")
	equal(s, group.Wait(), nil)
	equal(s, string(s.get("n").Value), strconv.Itoa(writers))
	for seen := 0; seen < writers; {
		update := next()
		now := must(strconv.Atoi(string(update.Entries[0].Value)))
		equal(s, update.Snapshot || now == seen+1, true)
		seen = now
	}
}

func watch(s *subject) {
	first := s.commit(put("m/a", "1"), put("other", "1"))
	next := s.follow("m/")
	snapshot := next()
	equal(s, snapshot.Snapshot && snapshot.Revision >= first, true)
	equal(s, snapshot.Entries, []store.Entry{entry("m/a", "1", first)})
	s.commit(put("other", "2"))
	second := s.commit(store.Change{Key: "m/a"}, put("m/b", "2"), put("other", "3"))
	equal(s, next(), store.Update{Revision: second, Entries: []store.Entry{{Key: "m/a", Revision: second}, entry("m/b", "2", second)}})
}

func failedWatch(s *subject) {
	failure := errors.New("cannot apply")
	equal(s, errors.Is(s.Watch(s.ctx, "", func(store.Update) error { return failure }), failure), true)
	for range 40 { // a watcher that has gone holds no commit up
		s.commit(put("a", "1"))
	}
}

func reopening(s *subject) {
	kept := s.commit(put("a", "1"), put("b", "2"))
	last := s.commit(store.Change{Key: "b"})
	equal(s, s.Close(), nil)
	s.Store = must(s.open())
	equal(s, must(s.Scan(s.ctx, "", "", 9)), []store.Entry{entry("a", "1", kept)})
	equal(s, s.commit(put("c", "3")) > last, true)
}

func format(s *subject) {
	equal(s, store.CheckFormat(s.ctx, s, "new"), nil)
	equal(s, store.CheckFormat(s.ctx, s, "stamped"), nil)
	stamp := must(s.Scan(s.ctx, "", "", 1))[0]
	s.commit(put(stamp.Key, strconv.Itoa(store.Format+1)))
	equal(s, store.CheckFormat(s.ctx, s, "later") != nil, true)
}

func snapshot(s *subject) {
	var want []store.Entry
	old := strings.Repeat("o", 10<<10)
	for batch := range 3 { // several pages
		var changes []store.Change
		for i := range store.MaxChanges {
			changes = append(changes, put(fmt.Sprintf("k%d-%03d", batch, i), old))
		}
		revision := s.commit(changes...)
		for _, change := range changes {
			want = append(want, entry(change.Key, old, revision))
		}
	}
	var got []store.Entry
	equal(s, s.Snapshot(s.ctx, func(visited store.Entry) error {
		got = append(got, visited)
		if len(got) == 1 {
			for range 2 {
				s.commit(put("k0-000", "new"), put("k2-100", "new"), store.Change{Key: "k2-101"}, put("k2-101a", "new"), store.Change{Key: "k2-127"}, put("z", "new"))
			}
			for i := range 16 { // so that the file must grow
				s.commit(put(fmt.Sprint("large", i), strings.Repeat("x", 1<<20)))
			}
		}
		return nil
	}), nil)
	equal(s, got, want)
	failure := errors.New("cannot visit")
	equal(s, errors.Is(s.Snapshot(s.ctx, func(store.Entry) error { return failure }), failure), true)
}

// size commits the largest transaction that the limits allow.
func size(s *subject) {
	var conditions []store.Condition
	var changes []store.Change
	for i := range store.MaxChanges {
		key := fmt.Sprintf("%0200d", i)
		conditions = append(conditions, store.Condition{Key: key})
		changes = append(changes, store.Change{Key: key, Value: make([]byte, store.MaxSize/store.MaxChanges-len(key))})
	}
	equal(s, store.Size(changes...), store.MaxSize)
	_, err := s.Commit(s.ctx, nil, []store.Change{{Key: "k", Value: make([]byte, store.MaxSize)}})
	equal(s, err != nil && s.get("k").Revision == 0, true)
	_, err = s.Commit(s.ctx, append(conditions, store.Condition{Key: "k"}), changes)
	equal(s, err != nil && !errors.Is(err, store.ErrConflict), true)
	equal(s, must(s.Commit(s.ctx, conditions, changes)), s.get(changes[0].Key).Revision)
}

// keyTwice shows that the last change of a key wins, for readers and watchers alike.
func keyTwice(s *subject) {
	s.commit(put("b", "0"), put("c", "0"))
	next := s.follow("")
	next()
	revision := s.commit(put("a", "1"), put("a", "2"), put("b", "1"), store.Change{Key: "b"}, store.Change{Key: "c"}, put("c", "1"))
	equal(s, must(s.Scan(s.ctx, "", "", 9)), []store.Entry{entry("a", "2", revision), entry("c", "1", revision)})
	told := make(map[string][]byte)
	for _, entry := range next().Entries {
		told[entry.Key] = entry.Value
	}
	equal(s, told, map[string][]byte{"a": []byte("2"), "b": nil, "c": []byte("1")})
}

// largeValues has more of them than fit a page, and many times the bytes of a transaction.
func largeValues(s *subject) {
	const count = 140
	value := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 128<<10) }
	batch := store.Batch{Store: s}
	for i := range count {
		equal(s, batch.Add(s.ctx, store.Change{Key: fmt.Sprintf("k%03d", i), Value: value(i)}), nil)
	}
	equal(s, batch.Flush(s.ctx), nil)
	var snapshot []store.Entry
	equal(s, s.Snapshot(s.ctx, func(entry store.Entry) error {
		snapshot = append(snapshot, store.Entry{Value: bytes.Clone(entry.Value)})
		return nil
	}), nil)
	for _, entries := range [][]store.Entry{must(s.Scan(s.ctx, "k", "", 2*count)), snapshot, s.follow("k")().Entries} {
		equal(s, len(entries), count)
		for i, entry := range entries {
			equal(s, bytes.Equal(entry.Value, value(i)), true)
		}
	}
}
