//go:build system

package store_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/broker/internal/store/storetest"
	"github.com/qmesh/qmesh/protocol"
)

const patience = 30 * time.Second

func check(t *testing.T, what string, holds bool, err error) {
	t.Helper()
	if !holds || err != nil {
		t.Fatalf("not so: %s (error: %v)", what, err)
	}
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		check(t, what, time.Now().Before(end), nil)
	}
}

func openEtcd(t *testing.T, etcd *etcdtest.Etcd, prefix string, endpoints ...string) *store.Etcd {
	t.Helper()
	if endpoints == nil {
		endpoints = etcd.Endpoints()
	}
	s, err := store.OpenEtcd(store.EtcdConfig{Endpoints: endpoints, Prefix: prefix, TLS: etcd.TLS()})
	check(t, "it opens", true, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// write outlasts an election.
func write(t *testing.T, s store.Store, changes ...store.Change) {
	t.Helper()
	until(t, "a write succeeds", func() bool { _, err := s.Commit(t.Context(), nil, changes); return err == nil })
}

func empty(key string) store.Change { return store.Change{Key: key, Value: []byte{}} }

func fill(t *testing.T, s store.Store, count, size int) {
	t.Helper()
	batch := store.Batch{Store: s}
	for i := range count {
		check(t, "it is added", true, batch.Add(t.Context(), store.Change{Key: fmt.Sprintf("k%04d", i), Value: make([]byte, size)}))
	}
	check(t, "it is written", true, batch.Flush(t.Context()))
}

// watching returns a function that expects the next update, such as "snapshot a b" or "a -b".
func watching(t *testing.T, s store.Store) (expect func(string)) {
	updates := make(chan string, 100)
	var watcher sync.WaitGroup
	t.Cleanup(watcher.Wait)
	watcher.Go(func() {
		_ = s.Watch(t.Context(), "", func(update store.Update) error {
			text := map[bool]string{true: " snapshot"}[update.Snapshot]
			for _, entry := range update.Entries {
				text += map[bool]string{true: " -", false: " "}[entry.Value == nil] + entry.Key
			}
			updates <- text[1:]
			return nil
		})
	})
	return func(want string) {
		t.Helper()
		until(t, "an update comes: "+want, func() bool { return len(updates) > 0 })
		got := <-updates
		check(t, fmt.Sprintf("%q is %q", got, want), got == want, nil)
	}
}

// path leads to etcd's first member, and can be cut or slow.
type path struct {
	address string
	cut     atomic.Bool
}

// newPath carries answers at so many bytes a second.
func newPath(t *testing.T, etcd *etcdtest.Etcd, rate int) *path {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", etcd.Host+":0")
	check(t, "it listens", true, err)
	p := &path{address: listener.Addr().String()}
	var tasks sync.WaitGroup
	t.Cleanup(func() { _ = listener.Close(); tasks.Wait() })
	pour := func(to, from net.Conn) {
		defer to.Close()
		defer from.Close()
		for data, free := make([]byte, 64<<10), time.Now(); ; time.Sleep(time.Until(free)) {
			n, err := from.Read(data)
			if err != nil || p.cut.Load() {
				return
			}
			if time.Since(free) > 50*time.Millisecond {
				free = time.Now()
			}
			free = free.Add(time.Duration(n) * time.Second / time.Duration(rate))
			_, _ = to.Write(data[:n]) // the other direction meets the fault
		}
	}
	tasks.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := new(net.Dialer).DialContext(t.Context(), "tcp", etcd.Members[0].Address); err == nil {
				tasks.Go(func() { pour(far, near) })
				tasks.Go(func() { pour(near, far) })
			}
		}
	})
	return p
}

func TestEtcd(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	storetest.Run(t, func(*testing.T) func() (store.Store, error) {
		config := store.EtcdConfig{Endpoints: etcd.Endpoints(), Prefix: "/" + rand.Text(), TLS: etcd.TLS()}
		return func() (store.Store, error) { return store.OpenEtcd(config) }
	})
}

func TestAWatchCatchesUpOrStartsAfreshAfterCompaction(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	path, s := newPath(t, etcd, 1<<30), openEtcd(t, etcd, "/mesh")
	write(t, openEtcd(t, etcd, "/mesh2"), empty("another's"))
	write(t, s, empty("a"))
	far := openEtcd(t, etcd, "/mesh/", path.address)
	expect := watching(t, far)
	expect("snapshot a")

	path.cut.Store(true)
	write(t, s, empty("b"), empty("c"))
	write(t, s, store.Change{Key: "a"})
	path.cut.Store(false)
	expect("b c")
	expect("-a")

	path.cut.Store(true)
	write(t, s, store.Change{Key: "b"}, empty("d"))
	etcd.Compact()
	path.cut.Store(false)
	expect("snapshot c d")
	write(t, s, empty("e"))
	expect("e")
}

func TestAWatchStartsAfreshWhenEtcdGoesBackInTime(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	path, s := newPath(t, etcd, 1<<30), openEtcd(t, etcd, "/mesh")
	for range 20 {
		write(t, s, empty("a"))
	}
	expect := watching(t, openEtcd(t, etcd, "/mesh", path.address))
	expect("snapshot a")
	path.cut.Store(true)
	etcd.Wipe()
	etcd.Start()
	write(t, s, empty("b"))
	path.cut.Store(false)
	expect("snapshot b")
}

func TestAWatchStartsAfreshWhenARestoredEtcdHasPassedIt(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	path, s := newPath(t, etcd, 1<<30), openEtcd(t, etcd, "/mesh")
	restore := etcd.Save()
	write(t, s, empty("lost"))
	expect := watching(t, openEtcd(t, etcd, "/mesh", path.address))
	expect("snapshot lost")
	path.cut.Store(true)
	restore()
	write(t, s, empty("a"))
	write(t, s, empty("b"))
	path.cut.Store(false)
	expect("snapshot a b")
}

func TestManyKeysAreReadWholeAndInOrder(t *testing.T) {
	t.Parallel()
	s, want := openEtcd(t, etcdtest.New(t, 1), "/mesh"), []string{"a", "a/", "b/x", "z\xff\xff"}
	for i := range 3000 {
		want = append(want, fmt.Sprintf("a/long/stem/%x", i*7), fmt.Sprintf("b\xff\xff%d", i))
	}
	slices.Sort(want)
	batch := store.Batch{Store: s}
	for _, key := range want {
		check(t, "it is added", true, batch.Add(t.Context(), empty(key)))
	}
	check(t, "it is written", true, batch.Flush(t.Context()))
	var got []string
	err := s.Snapshot(t.Context(), func(entry store.Entry) error { got = append(got, entry.Key); return nil })
	check(t, "a snapshot has them", slices.Equal(got, want), err)
	got = nil
	err = store.Each(t.Context(), s, "a/", want[10], func(entry store.Entry) (bool, error) { got = append(got, entry.Key); return true, nil })
	check(t, "pages have those under their prefix", slices.Equal(got, want[11:3002]), err)
}

func TestAFullEtcdSaysSoAndIsStillRead(t *testing.T) {
	t.Parallel()
	s := openEtcd(t, etcdtest.New(t, 1, "--quota-backend-bytes", "1000000"), "/mesh")
	var err error
	until(t, "it fills", func() bool {
		_, err = s.Commit(t.Context(), nil, []store.Change{{Key: "k", Value: make([]byte, 200<<10)}})
		return err != nil
	})
	check(t, "it names the quota: "+err.Error(), errors.Is(err, protocol.BrokerUnreachable) && strings.Contains(err.Error(), "quota"), nil)
	entry, err := s.Get(t.Context(), "k")
	check(t, "it is read", entry.Revision > 0, err)
}

func TestAScanStartsAgainWhenItsMomentIsCompacted(t *testing.T) {
	t.Parallel()
	const count, size = 300, 4 << 10
	etcd := etcdtest.New(t, 1)
	s, far := openEtcd(t, etcd, "/mesh"), openEtcd(t, etcd, "/mesh", newPath(t, etcd, count*size).address)
	fill(t, s, count, size)
	var entries []store.Entry
	var scanner errgroup.Group
	before := etcd.Requests()
	scanner.Go(func() (err error) { entries, err = far.Scan(t.Context(), "", "", 2*count); return err })
	until(t, "the scan has begun", func() bool { return etcd.Requests() > before })
	write(t, s, store.Change{Key: "k0000"}, store.Change{Key: "k0299"}, empty("a"), empty("z"))
	etcd.Compact()
	err := scanner.Wait()
	check(t, "it has them all", len(entries) == count, err)
	ends := entries[0].Key + " " + entries[count-1].Key
	check(t, "they are of one moment: "+ends, ends == "a z" || ends == "k0000 k0299", nil)
}

func TestASnapshotWhoseMomentIsCompactedFails(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 1)
	s, compact := openEtcd(t, etcd, "/mesh"), sync.OnceFunc(etcd.Compact)
	fill(t, s, 2000, 1)
	err := s.Snapshot(t.Context(), func(store.Entry) error { compact(); return nil })
	check(t, "it fails, and etcd does not count as away", err != nil && !s.Away(), nil)
}

func TestLargeValuesAreScannedOverASlowPath(t *testing.T) {
	t.Parallel()
	const count, size = 40, 256 << 10
	etcd := etcdtest.New(t, 1)
	fill(t, openEtcd(t, etcd, "/mesh"), count, size)
	entries, err := openEtcd(t, etcd, "/mesh", newPath(t, etcd, count*size/2).address).Scan(t.Context(), "", "", 2*count)
	check(t, "all come, though they take longer than one read may", len(entries) == count, err)
}

func TestALeaseHoldsRecordsUntilItEndsOrRunsOut(t *testing.T) {
	t.Parallel()
	s, ctx := openEtcd(t, etcdtest.New(t, 1), "/mesh"), t.Context()
	write(t, s, empty("lasting"))
	expect := watching(t, s)
	expect("snapshot lasting")
	lease := func(key string, life time.Duration) *store.Lease {
		lease, err := s.Lease(ctx, life)
		check(t, "it is granted", true, err)
		check(t, "it takes a record", true, lease.Commit(ctx, []store.Change{empty(key)}))
		expect(key)
		return lease
	}
	renewed, lost := lease("renewed", 3*time.Second), lease("lost", 4*time.Second)
	until(t, "the lease that is not renewed runs out", func() bool {
		check(t, "the other is renewed", true, renewed.Renew(ctx))
		count, err := s.Count(ctx, "lost")
		return count == 0 && err == nil
	})
	expect("-lost")
	check(t, "renewing says so", errors.Is(lost.Renew(ctx), store.ErrLeaseLost), nil)
	check(t, "writing says so", errors.Is(lost.Commit(ctx, []store.Change{empty("late")}), store.ErrLeaseLost), lost.End(ctx))
	var keys string
	err := s.Snapshot(ctx, func(entry store.Entry) error { keys += entry.Key; return nil })
	check(t, "a snapshot leaves leased records out", keys == "lasting", err)
	check(t, "it ends", true, renewed.End(ctx))
	expect("-renewed")
}

func TestTheStoreOutlastsAHungLeaderAndEtcdsAbsence(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.New(t, 3)
	s := openEtcd(t, etcd, "/mesh")
	write(t, s, empty("a"))
	expect := watching(t, s)
	expect("snapshot a")

	etcd.Leader().Signal(syscall.SIGSTOP)
	write(t, s, store.Change{Key: "a"}) // which is one change, however often it is tried
	expect("-a")

	etcd.Kill()
	_, err := s.Commit(t.Context(), nil, []store.Change{empty("never")})
	check(t, "a write fails clearly", errors.Is(err, protocol.BrokerUnreachable) && s.Away(), nil)
	brief, cancel := context.WithTimeout(t.Context(), readLimit)
	defer cancel()
	_, err = s.Get(brief, "a")
	check(t, "the next request does not wait", errors.Is(err, protocol.BrokerUnreachable), nil)
	etcd.Start()
	write(t, s, empty("b"))
	expect("b")
}

// readLimit is less than the store waits for one answer.
const readLimit = time.Second
