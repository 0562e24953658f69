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
	queue    []func() // the tasks from next on have not begun
	next     int
	roused   bool            // a goroutine is on its way to the queue
	idle     []chan struct{} // the last is the warmest
	spare    int             // the fewest that were idle since the last sweep
	sweeper  *time.Timer     // set while any are idle
	stopping bool
}

// Go runs task concurrently, and never blocks.
func (c *Crew) Go(task func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queue = append(c.queue, task)
	c.rouse()
}

// rouse runs under the lock. One goroutine is enough for a batch of tasks that do not block. In case one does, each
// goroutine rouses the next before it begins a task that others wait behind.
func (c *Crew) rouse() {
	if c.roused || c.next == len(c.queue) {
		return
	}
	c.roused = true
	if last := len(c.idle) - 1; last >= 0 {
		c.idle[last] <- struct{}{}
		c.idle, c.spare = c.idle[:last], min(c.spare, last)
		return
	}
	c.all.Go(func() {
		bell := make(chan struct{}, 1)
		for rung := true; rung && c.work(bell); {
			_, rung = <-bell
		}
	})
}

// work runs tasks until none is left, and reports whether the goroutine is to stay for more.
func (c *Crew) work(bell chan struct{}) bool {
	c.mu.Lock()
	for c.roused = false; c.next < len(c.queue); {
		task := c.take()
		c.rouse()
		c.mu.Unlock()
		task()
		c.mu.Lock()
	}
	defer c.mu.Unlock()
	if c.stopping {
		return false
	}
	c.idle = append(c.idle, bell)
	if c.sweeper == nil {
		c.sweeper = time.AfterFunc(sweepPace, c.sweep)
	}
	return true
}

func (c *Crew) take() func() {
	task := c.queue[c.next]
	c.queue[c.next] = nil
	if c.next++; 2*c.next >= len(c.queue) {
		c.queue, c.next = slices.Delete(c.queue, 0, c.next), 0
	}
	return task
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
	for _, bell := range c.idle[:coldest] {
		close(bell)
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

// Gather lets the goroutines that are ready to run add to a batch, for as long as they do and its bytes fill no packet. It never
// waits for one.
func Gather(size func() int) {
	const mostYields, enough = 4, 1000
	for before, yields := size(), 0; yields < mostYields && before < enough; yields++ {
		runtime.Gosched()
		after := size()
		if after == before {
			return
		}
		before = after
	}
}
