package router

import "github.com/qmesh/qmesh/protocol"

func errNoPing() error {
	return protocol.Errorf(protocol.UnknownMessage, "a ping goes from one sidecar to another, and carries nothing")
}

// trail returns the payload for the answer to a ping: the link on which it left this broker, before those that a
// further broker has named.
func (c *call) trail(answer []byte) []byte {
	hops := []protocol.Hop{{Transport: string(c.callee.conn.Transport())}}
	if t := c.callee.trunk; t != nil {
		further, _ := protocol.Unmarshal[[]protocol.Hop](answer) // without them, the trail ends at that broker
		hops[0].Broker = t.broker
		hops = append(hops, further...)
	}
	return protocol.Marshal(hops)
}
