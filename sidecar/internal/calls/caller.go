// Package calls is the sidecar's part in a call: Caller sends an app's request into the mesh, and Callee takes one
// out of it to a handler.
package calls

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/meter"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/access"
	"github.com/qmesh/qmesh/sidecar/internal/metrics"
	"github.com/qmesh/qmesh/sidecar/internal/places"
)

// Caller implements server.Caller.
type Caller struct {
	Rules         *access.Rules
	Places        *places.Book
	Paths         Paths
	Logger        *slog.Logger
	Metrics       *metrics.Calls
	DefaultRole   string
	AllowUnsealed bool
	// SlowCall is how long an answer may take to begin before the call is logged. 0 is for ever.
	SlowCall time.Duration

	keys       seal.Initiator
	headStarts atomic.Int64 // the bytes that they keep
}

// undelivered wraps an error after which no handler has seen the request.
type undelivered struct{ error }

func (u undelivered) Unwrap() error { return u.error }

// NewRequestID returns a name for a call.
func NewRequestID() string { return pki.NewID(protocol.RequestIDSize) }

// Call implements server.Caller.
func (c *Caller) Call(ctx context.Context, call server.Call) (*http1.Response, error) {
	if err := c.admit(&call); err != nil {
		return nil, err
	}
	o := c.newOutbound(call)
	if ctx.Err() == nil {
		o.launch(nil)
	}
	return o.Await(ctx)
}

// Launch is that of server.Backend.
func (c *Caller) Launch(call server.Call, landed func(server.Flight)) server.Flight {
	if err := c.admit(&call); err != nil {
		landed(refused{err})
		return refused{err}
	}
	o := c.newOutbound(call)
	if o.landed = landed; !o.launch(o) {
		landed(o)
	}
	return o
}

func (c *Caller) admit(call *server.Call) error {
	call.Role = cmp.Or(call.Role, c.DefaultRole)
	err := checkCall(*call)
	if err == nil {
		err = c.Rules.MayCall(call.App, call.Message)
	}
	if err != nil {
		c.Metrics.Count(0, err)
	}
	return err
}

func checkCall(call server.Call) error {
	if call.Role != "" {
		if err := protocol.CheckName("role", call.Role); err != nil {
			return err
		}
	}
	return cmp.Or(protocol.CheckMessage(call.Message), checkPath(call.Target))
}

// outcome takes an error that is not the mesh's for a caller that has gone.
func outcome(err error) error {
	if _, coded := errors.AsType[*protocol.Error](err); err != nil && !coded {
		return meter.ErrCancelled
	}
	return err
}
