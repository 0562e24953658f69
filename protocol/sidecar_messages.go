package protocol

import "time"

// The system messages that exist under ALPNQmesh alone, each with its payload and reply.
const (
	MsgHello         = "hello"          // Hello, Welcome; the first request on a link
	MsgResolve       = "resolve"        // Resolve, Routes
	MsgDiscover      = "discover"       // Discover, []Offer
	MsgRoutesChanged = "routes-changed" // RoutesChanged, from the broker
	MsgMove          = "move"           // Move, from the broker
	MsgChangeDevices = "change-devices" // DeviceChange; only to a broker whose Welcome offers it
	MsgAdminRelay    = "admin-relay"    // AdminRequest, AdminResponse with the body in pieces on a stream
)

// revision counts additions to ALPNQmesh that a peer cannot ignore, or must be known to have. Two sides work together when each one's Revision
// is at least the other's MinRevision.
const (
	revision    = sitesRevision
	minRevision = 1

	sitesRevision = 2
)

// MsgPing is the type of a request that another sidecar answers by itself. No handler can have it.
const MsgPing = "$ping"

// Build says which program speaks.
type Build struct {
	Version     string `cbor:"1,keyasint"`
	Revision    uint64 `cbor:"2,keyasint"`
	MinRevision uint64 `cbor:"3,keyasint"`
}

// ThisBuild describes the running program, given its version.
func ThisBuild(version string) Build {
	return Build{Version: version, Revision: revision, MinRevision: minRevision}
}

// KnowsSites reports whether the program knows labels, selectors and what came with them. One that does not would
// ignore a selector, and so match everything.
func (b Build) KnowsSites() bool { return b.Revision >= sitesRevision }

// CheckBuilds returns an error that names both versions unless they work together.
func CheckBuilds(sidecar, broker Build) error {
	older := "sidecar"
	switch {
	case broker.Revision < sidecar.MinRevision:
		older = "broker"
	case sidecar.Revision >= broker.MinRevision:
		return nil
	}
	return Errorf(InvalidState, "sidecar %.40q and broker %.40q do not work together: upgrade the %s",
		sidecar.Version, broker.Version, older)
}

// Hello opens a link.
type Hello struct {
	Build Build `cbor:"1,keyasint"`
	// Instance is random for each start of a sidecar. It tells a second link of one process from a restart or a clone.
	Instance      string        `cbor:"2,keyasint"`
	Keepalive     time.Duration `cbor:"3,keyasint"`
	AllowUnsealed bool          `cbor:"4,keyasint,omitempty"`
	// Yield comes from a sidecar that lost to a clone: it wants the link only if no other host has one.
	Yield bool `cbor:"5,keyasint,omitempty"`
}

// Welcome is the broker's hello. Only it means that the broker took the certificate.
type Welcome struct {
	Build          Build         `cbor:"1,keyasint"`
	Standing       StateChange   `cbor:"2,keyasint"`
	Roots          []byte        `cbor:"3,keyasint,omitempty"` // PEM
	UnixMilli      int64         `cbor:"4,keyasint"`           // the broker's clock, by which certificates end
	Keepalive      time.Duration `cbor:"5,keyasint"`           // the shorter of the two sides' settings
	RequestTimeout time.Duration `cbor:"6,keyasint"`
	MaxFrame       int           `cbor:"7,keyasint"`
	MaxUnapproved  int           `cbor:"8,keyasint"`
	Clustered      bool          `cbor:"9,keyasint,omitempty"`  // the broker is one of several
	DeviceChanges  bool          `cbor:"16,keyasint,omitempty"` // it knows MsgChangeDevices
}

// Move asks a sidecar to link to another broker, at a random moment within a span.
type Move struct {
	Within time.Duration `cbor:"1,keyasint,omitempty"`
	// Leaving says that this broker takes no link, so its own address is worth a try: a balancer may stand there.
	Leaving bool `cbor:"2,keyasint,omitempty"`
}

// Resolve asks which devices may serve a call. Without a Role, the broker finds for each the first that allows it.
type Resolve struct {
	Target  Target `cbor:"1,keyasint"`
	Message string `cbor:"2,keyasint"`
	Role    string `cbor:"3,keyasint,omitempty"`
	// All asks for every route to a device type, and not for a sample.
	All bool `cbor:"4,keyasint,omitempty"`
	// Where narrows the machines, in place of the preference for the sender's own site.
	Where Selector `cbor:"5,keyasint,omitempty"`
}

// Discover asks which devices the machine may call. With Watch, RoutesChanged names AnyTopic at the next change.
type Discover struct {
	DeviceType string   `cbor:"1,keyasint,omitempty"`
	Watch      bool     `cbor:"2,keyasint,omitempty"`
	Where      Selector `cbor:"3,keyasint,omitempty"`
}

// AnyTopic stands for a change to any route.
const AnyTopic = "*"

// Offer is a device, with those of its message types that the asking machine may send.
type Offer struct {
	Machine string `cbor:"1,keyasint"`
	Device  Device `cbor:"2,keyasint"`
}

// Routes answers Resolve with the role to claim and at least one route. It holds until RoutesChanged names its topic.
type Routes struct {
	Role   string  `cbor:"1,keyasint,omitempty"`
	Routes []Route `cbor:"2,keyasint"`
	// Offline are the further devices that a question for All would have found, if their machines were online.
	Offline []Route `cbor:"3,keyasint,omitempty"`
	// Where is the selector that was applied.
	Where Selector `cbor:"4,keyasint,omitempty"`
}

// Route is one device that may serve a call. The device is empty for a qconn client that is called as a machine.
type Route struct {
	MachineID string `cbor:"1,keyasint"`
	Machine   string `cbor:"2,keyasint"`
	Device    string `cbor:"3,keyasint,omitempty"`
	Qconn     bool   `cbor:"4,keyasint,omitempty"`
	// Role is the one to claim for this device, if it is not that of the Routes.
	Role string `cbor:"5,keyasint,omitempty"`
}

// RoutesChanged withdraws the answers for one Target.Topic, or for all when Topic is empty.
type RoutesChanged struct {
	Topic string `cbor:"1,keyasint,omitempty"`
}

// AdminRequest is an HTTP request to the admin API, made with the rights of the machine that relays it.
type AdminRequest struct {
	Method string `cbor:"1,keyasint"`
	URI    string `cbor:"2,keyasint"`
	Body   []byte `cbor:"3,keyasint,omitempty"`
}

// AdminResponse is the head of the answer.
type AdminResponse struct {
	Status      int    `cbor:"1,keyasint"`
	ContentType string `cbor:"2,keyasint,omitempty"`
	Code        Code   `cbor:"3,keyasint,omitempty"`
}
