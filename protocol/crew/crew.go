// Package crew runs short tasks on goroutines that are used again. A call's stack is several times a new goroutine's,
// and growing one for each call costs as much as the call.
package crew

import (
	"runtime"
	"slices"
	"sync"
	"time"
)

// A goroutine that no task has needed for a whole sweepPace ends.
const sweepPace = time.Second

// Crew is a sync.WaitGroup whose goroutines stay for the next task. Its zero value is ready.
type Crew struct {
	all sync.WaitGroup

	mu       sync.Mutex
	idle     []chan func() // the last is the warmest
	spare    int           // the fewest that were idle since the last sweep
	sweeper  *time.Timer   // set while any are idle
	stopping bool
}

// Go runs task concurrently, and never blocks.
func (c *Crew) Go(task func()) {
	c.mu.Lock()
	if last := len(c.idle) - 1; last >= 0 {
		worker := c.idle[last]
		c.idle, c.spare = c.idle[:last], min(c.spare, last)
		c.mu.Unlock()
		worker <- task
		return
	}
	c.mu.Unlock()
	c.all.Go(func() {
		tasks := make(chan func(), 1)
		for more := true; more; task, more = <-tasks {
			task()
			if !c.rest(tasks) {
				return
			}
			task = nil // so that an idle goroutine holds nothing of its last call
		}
	})
}

func (c *Crew) rest(tasks chan func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stopping {
		return false
	}
	c.idle = append(c.idle, tasks)
	if c.sweeper == nil {
		c.sweeper = time.AfterFunc(sweepPace, c.sweep)
	}
	return true
}

func (c *Crew) sweep() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dismiss(c.spare)
	c.spare = len(c.idle)
	if c.spare > 0 {
		c.sweeper.Reset(sweepPace)
	} else {
		c.sweeper = nil
	}
}

func (c *Crew) dismiss(coldest int) {
	for _, tasks := range c.idle[:coldest] {
		close(tasks)
	}
	c.idle, c.spare = slices.Delete(c.idle, 0, coldest), 0
}

// Wait returns when every task has ended, and the goroutines with them.
func (c *Crew) Wait() {
	c.mu.Lock()
	c.dismiss(len(c.idle))
	c.stopping = true
	if c.sweeper != nil {
		c.sweeper.Stop()
	}
	c.mu.Unlock()
	c.all.Wait()
}

// Gather lets the goroutines that are ready to run add to a batch, for as long as they do. It never waits for one.
func Gather(size func() int) {
	const mostYields = 4
	for before, yields := size(), 0; yields < mostYields; yields++ {
		runtime.Gosched()
		after := size()
		if after == before {
			return
		}
		before = after
	}
}
