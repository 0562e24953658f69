package session

import (
	"context"
	"time"
)

// callContext is an incoming call's. Nobody waits on most, and those cost nothing.
type callContext Incoming

func (c *callContext) waitable() context.Context {
	c.Session.mu.Lock()
	defer c.Session.mu.Unlock()
	if c.ctx == nil {
		c.ctx, c.cancel = context.WithCancel(context.Background())
		if c.over.Load() {
			c.cancel()
		}
	}
	return c.ctx
}

func (c *callContext) Deadline() (time.Time, bool) { return time.Time{}, false }

func (c *callContext) Done() <-chan struct{} { return c.waitable().Done() }

func (c *callContext) Err() error {
	if c.over.Load() {
		return context.Canceled
	}
	return nil
}

// Value lets package context find its own kind behind this one, so that a derived context needs no goroutine.
func (c *callContext) Value(key any) any { return c.waitable().Value(key) }

// AfterFunc is context.AfterFunc, for those who look for the method. It costs little for one function at a time.
func (c *callContext) AfterFunc(do func()) (stop func() bool) {
	s := c.Session
	s.mu.Lock()
	if c.afterEnd != nil || c.over.Load() {
		s.mu.Unlock()
		return context.AfterFunc(c.waitable(), do)
	}
	defer s.mu.Unlock()
	mine := &do
	c.afterEnd = mine
	return func() (stopped bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if stopped = c.afterEnd == mine; stopped {
			c.afterEnd = nil
		}
		return stopped
	}
}
