package calls

import (
	"context"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// Path is one way to other machines. It says who can serve a target, and carries the call there. Each method gives
// session.ErrOver if the path has just closed and nothing was delivered.
type Path interface {
	// Known returns the routes that are at hand, or nil, and the one whose turn it is. It does not block.
	Known(query protocol.Resolve) (routes *protocol.Routes, first int)
	// Resolve finds at least one route afresh. For a fan-out, their Offline is nil only if the path cannot tell.
	Resolve(ctx context.Context, query protocol.Resolve) (routes *protocol.Routes, first int, err error)
	// Discover lists the devices that this machine may call.
	Discover(ctx context.Context, query protocol.Discover) ([]protocol.Offer, error)
	// Ping times a round trip to a machine.
	Ping(ctx context.Context, machine string) (localapi.Ping, error)
	// Calls returns what carries calls along the routes.
	Calls() *session.Session
}

// Paths picks the Path for a call.
type Paths interface {
	// Open returns the one that takes calls now, or nil. It does not block.
	Open() Path
	// Try runs do on one, and again on each that takes the place of one which gave session.ErrOver. It waits for a path
	// that is about to open, and else says why there is none.
	Try(ctx context.Context, do func(Path) error) error
}
