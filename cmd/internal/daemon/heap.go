package daemon

import (
	"os"
	"runtime/debug"
	"time"
)

const (
	// A daemon at work collects garbage after this much, though its heap is far smaller. A large heap grows by half.
	workingHeadroom = 18 << 20
	workingShare    = 0.02
	leastGrowth     = 50
	mostGrowth      = 450
	idleGrowth      = 100
	// A heap from fleetHeap on is mostly idle links, which make little garbage. It grows by a fifth.
	fleetHeap   = 4 * workingHeadroom
	fleetGrowth = 20
	// heapPace is less than it takes a busy daemon to fill the headroom.
	heapPace = 20 * time.Millisecond
)

// heapTuner keeps GOGC at what gives the headroom.
type heapTuner struct{ growth int }

func liveHeap() uint64 { return readMetric("/gc/heap/live:bytes") }

func (h *heapTuner) set(growth int) {
	if growth != h.growth && os.Getenv("GOGC") == "" {
		h.growth = growth
		debug.SetGCPercent(growth)
	}
}

// due says when to call tighten: soon while the growth is high, and never in an idle daemon.
func (h *heapTuner) due() <-chan time.Time {
	if h.growth <= idleGrowth {
		return nil
	}
	return time.After(heapPace)
}

// tighten follows a live heap that has grown. GOGC is a factor, so the one for a small heap would multiply a surge.
func (h *heapTuner) tighten() { h.set(min(h.growth, heapGrowth(liveHeap(), 1))) }

// heapGrowth returns the value for GOGC, in steps, since each change stops the world.
func heapGrowth(live uint64, share float64) int {
	if live >= fleetHeap {
		return fleetGrowth
	}
	growth := min(max(int(100*workingHeadroom/max(live, 1)), leastGrowth), mostGrowth) / leastGrowth * leastGrowth
	if share < workingShare {
		return min(growth, idleGrowth)
	}
	return growth
}
