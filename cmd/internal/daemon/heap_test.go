package daemon

import (
	"runtime"
	"runtime/debug"
	"testing"
)

func TestHeapGrowth(t *testing.T) {
	t.Parallel()
	for live, want := range map[uint64]int{0: 100, 17 << 20: 100, 18 << 20: 50, 71 << 20: 50, 72 << 20: 20, 1 << 40: 20} {
		if got := heapGrowth(live); got != want {
			t.Errorf("a heap of %d grows by %d%%, want %d%%", live, got, want)
		}
	}
}

func TestALargeHeapGrowsByLess(t *testing.T) {
	t.Setenv("GOGC", "")
	defer debug.SetGCPercent(debug.SetGCPercent(smallGrowth))
	var heap heapTuner
	tuned := func() uint64 {
		runtime.GC()
		heap.tune()
		return readMetric("/gc/gogc:percent")
	}
	surge := make([]byte, 2*largeHeap)
	during := tuned()
	runtime.KeepAlive(surge)
	if after := tuned(); during != largeGrowth || after != smallGrowth {
		t.Fatalf("GOGC is %d during a surge, and %d after it", during, after)
	}
}
