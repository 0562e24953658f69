package cluster

import (
	"context"

	"github.com/qmesh/qmesh/broker/internal/router"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
)

// inbound is a trunk on which another broker sends its calls, and hears of this one's machines.
type inbound struct {
	conn    *link.Conn
	address string

	// Guarded by the cluster's lock.
	lastID uint64
	asked  map[uint64]chan struct{}
}

// Serve runs a link that has shown a broker's certificate, until it ends.
func (c *Cluster) Serve(conn *link.Conn) {
	in := &inbound{conn: conn, asked: make(map[uint64]chan struct{})}
	trunk := router.NewTrunk(conn, "")
	conn.RefuseBodies(false)
	conn.ExpectHeartbeats(heartbeat)
	_ = conn.Run(func(m *protocol.Message, body *link.BodyReader) { // the broker that dialled logs the cause
		switch {
		case in.address == "":
			c.greet(in, m)
		case m.Action == protocol.ActionResponse:
			c.mu.Lock()
			defer c.mu.Unlock()
			if answered := in.asked[m.ID]; answered != nil {
				close(answered)
				delete(in.asked, m.ID)
			}
		default:
			c.Router.HandleTrunk(trunk, m, body)
		}
	})
	c.Router.CloseTrunk(trunk)
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.accepted, in)
}

func (c *Cluster) greet(in *inbound, m *protocol.Message) {
	theirs, ok := c.checkHello(in.conn, m.Payload)
	if !ok {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	in.address, c.accepted[in] = theirs.Address, struct{}{}
	for _, news := range c.machines {
		in.tell(0, msgWhereabouts, protocol.Marshal(news))
	}
	_ = in.conn.Send(&protocol.Message{Action: protocol.ActionResponse, Payload: c.hello()}) // Run meets the same fault
	nudge(c.greeted)
}

func (in *inbound) tell(id uint64, message string, payload []byte) {
	_ = in.conn.Send(&protocol.Message{ID: id, Action: protocol.ActionRequest, Type: message, Payload: payload}) // a new trunk hears all afresh
}

// Announce tells the other brokers, and soon etcd, of a machine's link here. It does not block.
func (c *Cluster) Announce(news router.Whereabouts) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.machines[news.MachineID].Online != news.Online {
		c.dirty[news.MachineID] = struct{}{}
		c.stir()
	}
	c.machines[news.MachineID] = news
	if !news.Online {
		delete(c.machines, news.MachineID)
	}
	payload := protocol.Marshal(news)
	for in := range c.accepted {
		in.tell(0, msgWhereabouts, payload)
	}
}

// askAll returns when every broker that sends calls here has answered or gone, or when ctx ends.
func (c *Cluster) askAll(ctx context.Context, message string, payload []byte) {
	var waits []func()
	c.mu.Lock()
	for in := range c.accepted {
		in.lastID++
		id, answered := in.lastID, make(chan struct{})
		in.asked[id] = answered
		in.tell(id, message, payload)
		waits = append(waits, func() {
			select {
			case <-answered:
			case <-in.conn.Context().Done():
			case <-ctx.Done():
			}
		})
	}
	c.mu.Unlock()
	for _, wait := range waits {
		wait()
	}
}
