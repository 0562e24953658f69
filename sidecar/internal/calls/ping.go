package calls

import (
	"context"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/places"
)

// Ping times a request that the other machine's sidecar answers by itself.
func (c *Caller) Ping(ctx context.Context, app server.App, machine string) (ping localapi.Ping, err error) {
	if err := c.Rules.MayPing(app); err != nil {
		return ping, err
	}
	var place places.Place
	target := protocol.Target{Machine: machine}
	if err := c.Places.Take(&place, places.Holder{User: c.Rules.Name(app), Target: target, Message: protocol.MsgPing}); err != nil {
		return ping, err
	}
	defer place.Release()
	err = c.Paths.Try(ctx, func(path Path) (err error) {
		ping, err = path.Ping(ctx, machine)
		return err
	})
	return ping, err
}
