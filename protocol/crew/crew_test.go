package crew

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func idle(c *Crew) int {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.idle)
}

func TestGoroutinesAreUsedAgainAndEndWhenSpare(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var c Crew
		for range 2 {
			gate := make(chan struct{})
			for range 10 {
				c.Go(func() { <-gate })
			}
			synctest.Wait()
			if close(gate); idle(&c) != 10 {
				t.Fatalf("%d are idle after 10 tasks at once", idle(&c))
			}
		}
		for range 9 {
			c.Go(func() {})
			time.Sleep(sweepPace / 3)
		}
		if idle(&c) != 1 {
			t.Fatalf("%d stay for one task at a time", idle(&c))
		}
		if time.Sleep(3 * sweepPace); idle(&c) != 0 {
			t.Fatalf("%d stay with no work", idle(&c))
		}
	})
}

func TestWaitCoversTasksThatTasksStart(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var c Crew
		var ran atomic.Int32
		var senders sync.WaitGroup
		for range 200 {
			senders.Go(func() {
				c.Go(func() {
					time.Sleep(sweepPace)
					c.Go(func() { time.Sleep(sweepPace); ran.Add(1) })
				})
				c.Go(func() { ran.Add(1) })
			})
		}
		senders.Wait()
		if c.Wait(); ran.Load() != 400 || idle(&c) != 0 {
			t.Fatalf("%d of 400 ran, and %d are idle", ran.Load(), idle(&c))
		}
	})
}

func TestATaskThatBlocksHoldsUpNoneBehindIt(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var c Crew
		var begun atomic.Int32
		gate := make(chan struct{})
		for i := range 300 {
			c.Go(func() {
				if begun.Add(1); i%3 == 0 {
					<-gate
				}
			})
		}
		if synctest.Wait(); begun.Load() != 300 {
			t.Errorf("%d of 300 have begun", begun.Load())
		}
		close(gate)
		c.Wait()
	})
}
