package link

import "sync/atomic"

// Traffic counts the bytes of frames and bodies. Any number of links may share one.
type Traffic struct {
	Sent, Received atomic.Int64
}

// Meter makes the link count into traffic. It must be called before Run.
func (c *Conn) Meter(traffic *Traffic) { c.traffic = traffic }
