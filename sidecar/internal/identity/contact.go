package identity

import (
	"context"
	"errors"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Carrier takes a system message to the broker, and returns the payload of its reply.
type Carrier func(ctx context.Context, message string, payload []byte) ([]byte, error)

// Contact is a broker that has said hello, as far as the identity needs to know it.
type Contact struct {
	Carry Carrier
	// Now is the broker's time. All that is due goes by it, so a wrong clock here neither delays a step nor repeats it.
	Now func() time.Time
	// Standing is what the broker has last said of the machine.
	Standing func() *protocol.StateChange
	// Shown is what the machine showed in the handshake.
	Shown *Credentials
}

// Expired reports whether the certificate that was shown has run out.
func (c *Contact) Expired() bool { return c.Now().After(c.Shown.Leaf.NotAfter) }

func ask[Reply, Request any](ctx context.Context, carry Carrier, message string, request Request) (reply Reply, err error) {
	payload, err := carry(ctx, message, protocol.Marshal(request))
	if err != nil {
		return reply, err
	}
	if reply, err = protocol.Unmarshal[Reply](payload); err != nil {
		return reply, errors.New("the broker's reply to " + message + " is malformed")
	}
	return reply, nil
}
