package daemon

import (
	"os"
	"runtime/debug"
)

const (
	// A small heap doubles between two collections, as is Go's default. One of largeHeap or more grows by half.
	largeHeap   = 18 << 20
	smallGrowth = 100
	largeGrowth = 50
	// A heap from fleetHeap on is mostly idle links, which make little garbage. It grows by a fifth.
	fleetHeap   = 4 * largeHeap
	fleetGrowth = 20
)

// heapTuner keeps GOGC at what suits the live heap.
type heapTuner struct{ growth int }

// tune changes it only when it must, since that stops the world.
func (h *heapTuner) tune() {
	growth := heapGrowth(readMetric("/gc/heap/live:bytes"))
	if growth != h.growth && os.Getenv("GOGC") == "" {
		h.growth = growth
		debug.SetGCPercent(growth)
	}
}

func heapGrowth(live uint64) int {
	switch {
	case live >= fleetHeap:
		return fleetGrowth
	case live >= largeHeap:
		return largeGrowth
	}
	return smallGrowth
}
