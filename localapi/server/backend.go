// Package server serves a sidecar's socket: the HTTP routes, over the small interfaces that the sidecar implements.
package server

import (
	"context"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// App is the local program behind a request.
type App struct {
	UID        uint32
	Privileged bool
}

// Identity is the machine's place in the mesh.
type Identity interface {
	Status() localapi.Status
	// Health returns the error that a call would get now, or nil.
	Health() error
	Up(ctx context.Context, up localapi.Up) error
	SelfAuthorize(ctx context.Context, token string) error
	Renew(ctx context.Context) error
	Reset(ctx context.Context) error
	// Administer relays a request to the broker's admin API.
	Administer(ctx context.Context, role string, req protocol.AdminRequest) (*http1.Response, error)
}

// Call is a request on its way to a device. Its Target is the path behind the message type, and may be empty.
type Call struct {
	App     App
	To      protocol.Target
	Message string
	Role    string
	*http1.Request
}

// Caller makes calls.
type Caller interface {
	// Call blocks for the head of the answer. The call lasts until that answer is closed or ctx ends.
	Call(ctx context.Context, call Call) (*http1.Response, error)
}

// Pulled is a request that an app has taken.
type Pulled struct {
	*http1.Request
	// Handed must be told how writing it to the app went. If no byte was written, another may pull it.
	Handed func(written bool, err error)
}

// Devices are this machine's devices.
type Devices interface {
	// Put reports whether the broker routes to the device already.
	Put(ctx context.Context, app App, device localapi.Device) (routed bool, err error)
	Delete(ctx context.Context, app App, name string) error
	List(app App) []localapi.Device
	// Next returns nil if ctx ends before a request comes. It looks once even if ctx has ended.
	Next(ctx context.Context, app App, device string) (*Pulled, error)
	Ack(app App, requestID string) error
	// Reply blocks until the answer's body has been sent on.
	Reply(app App, requestID string, answer *http1.Response) error
}

// Backend is all that the routes need.
type Backend struct {
	Identity Identity
	Caller   Caller
	Devices  Devices
	Diagnose func(ctx context.Context, app App) []localapi.Check
}
