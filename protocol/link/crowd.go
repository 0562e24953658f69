package link

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// returnCost is the time that a core of the broker's is given for each machine that comes back. It is over three
	// times what a return takes on a slow core, which leaves room for the calls of those that are back.
	returnCost = 10 * time.Millisecond
	maxSpread  = 5 * time.Minute
)

// crowd counts a listener's links. If they all came back at once, their handshakes would run out of time and be made
// again, and hardly any would end. So each pong says, as its ID, over how many milliseconds they should spread.
type crowd struct{ links atomic.Int64 }

func (c *crowd) serve(conn *Conn, serve func(*Conn)) {
	c.links.Add(1)
	defer c.links.Add(-1)
	conn.crowd = c
	serve(conn)
}

// spread is in milliseconds, and 0 on the dialling side.
func (c *crowd) spread() uint64 {
	if c == nil {
		return 0
	}
	return uint64((time.Duration(c.links.Load()) * returnCost / time.Duration(runtime.NumCPU())).Milliseconds())
}

func (c *Conn) pong() { c.beat(c.crowd.spread(), protocol.SignalPong, 0) }

func (c *Conn) notePong(milliseconds uint64) {
	c.spread.Store(int64(min(milliseconds, uint64(maxSpread.Milliseconds()))))
}

// Spread returns how long the listener needs to take all its links back, as of its last pong.
func (c *Conn) Spread() time.Duration { return time.Duration(c.spread.Load()) * time.Millisecond }
