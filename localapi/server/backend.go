// Package server serves a sidecar's socket: the HTTP routes, frames and forwards, over the small interfaces that the
// sidecar implements. The broker's admin API writes its JSON and errors with it too. An app needs only package localapi.
package server

import (
	"context"
	"iter"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

// App is the local program behind a request.
type App struct {
	UID    uint32
	Groups []uint32
	// Privileged is root or the sidecar's own user, except on the container socket.
	Privileged bool
	Container  bool
	// Forward is the address of the forward that the request came through, if it did. Its user is then unknown.
	Forward string
	Login   *Login
}

// Login is a valid login to a local account.
type Login struct {
	localapi.Account
	AccountID string
	// Context ends with the login.
	Context context.Context
}

// Accounts are the local accounts.
type Accounts interface {
	Authenticate(token string) (*Login, error)
	Create(app App, order localapi.NewAccount) (localapi.Account, error)
	Challenge(app App, name string) (localapi.Challenge, error)
	Login(app App, proof localapi.Proof) (localapi.Login, error)
	Logout(token string) error
	ChangePassword(app App, change localapi.PasswordChange) (localapi.Account, error)
	Remove(app App, name string) error
}

// Mesh is all the devices that this machine may call.
type Mesh interface {
	// CallAll finds the devices. The calls are made as the result is ranged over.
	CallAll(ctx context.Context, call Call) (iter.Seq[localapi.Result], error)
	Discover(ctx context.Context, app App, deviceType string) ([]localapi.MeshDevice, error)
}

// Event is a server-sent event. Its Data is one line of JSON, with its end.
type Event struct {
	Name string
	Data []byte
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
	Where   protocol.Selector
	// RequestID names the call to its handler, in the logs and in the answer.
	RequestID string
	// Offline, if set for a fan-out, is given the machine of each device that cannot be tried, unless the broker cannot tell.
	Offline func(machines []string)
	*http1.Request
}

// Caller makes calls.
type Caller interface {
	// Call blocks for the head of the answer. The call lasts until that answer is closed or ctx ends.
	Call(ctx context.Context, call Call) (*http1.Response, error)
}

// Flight is a call that waits with no goroutine of its own. Once it has landed, Whole or Await must end it.
type Flight interface {
	// Whole returns the answer if that is good, and all of it is at hand. Otherwise it returns nil. It does not block.
	Whole() *http1.Response
	// Await does the rest of what Caller.Call does.
	Await(ctx context.Context) (*http1.Response, error)
	// Cancel makes it land, unless it has.
	Cancel()
}

// Pulled is a request that an app has taken.
type Pulled struct {
	*http1.Request
	// Context ends with the call.
	Context context.Context
	// Handed takes, once at most, a fault in passing the request on. If no byte was written, another may pull it.
	Handed func(written bool, err error)
	// Ack and Reply do what the routes of those names do, for a whole answer. Neither waits for the network.
	Ack   func()
	Reply func(*http1.Response)
}

// Devices are this machine's devices.
type Devices interface {
	// Put reports whether the broker routes to the device already.
	Put(ctx context.Context, app App, device localapi.Device) (routed bool, err error)
	// Attach offers a device that pulls, until detach is called. It is not stored.
	Attach(ctx context.Context, app App, device localapi.Device) (detach func(), err error)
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
	Mesh     Mesh
	Accounts Accounts
	Logs     Logs
	Secrets  Secrets
	// Launch, if set, begins a call with a whole body, and does not block. Landed is called once, perhaps before Launch
	// returns, when the answer has come or the call cannot go on without Await. It must not block either.
	Launch func(call Call, landed func(Flight)) Flight
	// Feed, if set, is Devices.Next for an app that takes many requests at once. While it waits it offers each to take, and
	// returns the first for which that gives nil. Withdraw is called when the call has ended. Neither may block.
	Feed func(ctx context.Context, app App, device string, take func(*Pulled) (withdraw func())) (*Pulled, error)

	// Select is Discover with a selector.
	Select func(ctx context.Context, app App, query protocol.Discover) ([]localapi.MeshDevice, error)
	// Events yields until ctx ends.
	Events   func(ctx context.Context, app App) (iter.Seq[Event], error)
	Diagnose func(ctx context.Context, app App) []localapi.Check
	Ping     func(ctx context.Context, app App, machine string) (localapi.Ping, error)
	// ListAccounts returns those that the app may see.
	ListAccounts func(app App) []localapi.Account
	// NewRequestID is nil if the Caller only relays to a sidecar, which then names each call.
	NewRequestID func() string
}
