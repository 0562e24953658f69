package daemon

import (
	"runtime"
	"runtime/debug"
	"testing"
)

func TestHeapGrowth(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		live          uint64
		working, idle int
	}{{0, 450, 100}, {2 << 20, 450, 100}, {5 << 20, 350, 100}, {18 << 20, 100, 100}, {19 << 20, 50, 50}, {71 << 20, 50, 50}, {72 << 20, 20, 20}, {1 << 40, 20, 20}} {
		if working, idle := heapGrowth(c.live, 1), heapGrowth(c.live, 0); working != c.working || idle != c.idle {
			t.Errorf("a heap of %d: got %d at work and %d when idle", c.live, working, idle)
		}
	}
}

func TestASurgeOfTheHeapLowersItsGrowth(t *testing.T) {
	t.Setenv("GOGC", "")
	defer debug.SetGCPercent(debug.SetGCPercent(idleGrowth))
	var heap heapTuner
	heap.set(mostGrowth)
	surge := make([]byte, 2*workingHeadroom)
	runtime.GC()
	if heap.due() == nil {
		t.Fatal("a high growth is not watched")
	}
	heap.tighten()
	runtime.KeepAlive(surge)
	if growth := readMetric("/gc/gogc:percent"); growth != leastGrowth || heap.due() != nil {
		t.Fatalf("GOGC is %d, or the heap is still watched", growth)
	}
}
