package daemon

import (
	"context"
	"os"
	"runtime"
	"runtime/metrics"
	"syscall"
	"time"
)

const (
	tuningPace = 500 * time.Millisecond
	// The threads double when they are this busy, and halve when half of them would have been enough for a while.
	busyShare = 0.85
	calmShare = 0.3
	calmTicks = 10
	// So many goroutines that wait to run mean the same, on a host that leaves the daemon less than a processor.
	longQueue = 256
)

// tuneRuntime fits Go's runtime to a relay until ctx ends. GOMAXPROCS and GOGC in the environment outrank it.
//
// A call passes through several goroutines that each do little. While a second thread is idle, every handover wakes
// it, which costs more than the work. So the daemon runs on as few threads as keep up.
func tuneRuntime(ctx context.Context) {
	most, threads, calm := runtime.GOMAXPROCS(0), 1, 0
	var heap heapTuner
	ticker := time.NewTicker(tuningPace)
	defer ticker.Stop()
	for used := processorTime(); ; {
		if os.Getenv("GOMAXPROCS") == "" {
			runtime.GOMAXPROCS(threads)
		}
		heap.tune()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := processorTime()
		share := float64(now-used) / float64(tuningPace)
		used = now
		if readMetric("/sched/goroutines/runnable:goroutines") > longQueue {
			share = float64(threads)
		}
		threads, calm = nextThreads(threads, most, calm, share)
	}
}

// nextThreads takes the processors that were in use over the last tick.
func nextThreads(threads, most, calm int, share float64) (int, int) {
	switch {
	case share > busyShare*float64(threads):
		return min(2*threads, most), 0
	case share > calmShare*float64(threads):
		return threads, 0
	case calm < calmTicks:
		return threads, calm + 1
	}
	return (threads + 1) / 2, 0 // rounded up, since one thread is too few for what leaves three calm
}

func readMetric(name string) uint64 {
	sample := [1]metrics.Sample{{Name: name}}
	metrics.Read(sample[:])
	return sample[0].Value.Uint64()
}

func processorTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only for a wrong argument
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
