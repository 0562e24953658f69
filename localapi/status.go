// Package localapi is the Go client for a sidecar's socket, with the JSON types of that and of the admin API.
package localapi

import (
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Where the packaged daemons listen.
const (
	DefaultSocket      = "/run/qmesh/sidecar.sock"
	DefaultAdminSocket = "/run/qmesh-broker/admin.sock"
)

// The headers that sidecars read and set. None that an app sends is passed on.
const (
	HeaderRole      = "Qmesh-Role"
	HeaderTimeout   = "Qmesh-Timeout"
	HeaderWhere     = "Qmesh-Where"
	HeaderSite      = "Qmesh-Site"
	HeaderFrom      = "Qmesh-From"
	HeaderDevice    = "Qmesh-Device"
	HeaderMessage   = "Qmesh-Message"
	HeaderRequestID = "Qmesh-Request-Id"
	HeaderMethod    = "Qmesh-Method"
	HeaderPath      = "Qmesh-Path"
	HeaderStatus    = "Qmesh-Status"
	HeaderApp       = "Qmesh-App"
	HeaderUnsealed  = "Qmesh-Unsealed"
	HeaderToken     = "Qmesh-Token"
	HeaderVersion   = "Qmesh-Version"
	HeaderMasterKey = "Qmesh-Master-Key-File"
	HeaderError     = "Qmesh-Error"
)

// Error is an error of the mesh itself. errors.Is matches it against a protocol.Code.
type Error = protocol.Error

// State is how far a machine has come.
type State string

// The states of a sidecar.
const (
	Unenrolled   State = "unenrolled"   // it knows no broker, or has no token
	Connecting   State = "connecting"   // it dials the broker
	Provisioning State = "provisioning" // it gets its first certificate
	Pending      State = "pending"      // it waits for approval
	Connected    State = "connected"    // it makes and handles calls
	Revoked      State = "revoked"      // it is shut out until it is reset
)

// Status answers GET /v1/status.
type Status struct {
	Name        string     `json:"name"`
	ID          string     `json:"id"`
	State       State      `json:"state"`
	Fingerprint string     `json:"fingerprint"`
	ExpiresAt   *time.Time `json:"expires_at"`
	Broker      string     `json:"broker"`
	Transport   string     `json:"transport"`
	Roles       []string   `json:"roles"`
	// TransportReason is "loss" while the link is on TCP because packet loss held QUIC back, and is empty otherwise.
	TransportReason string `json:"transport_reason,omitempty"`
	// Labels are as of the last link to the broker.
	Labels protocol.Labels `json:"labels"`
	// Pin is that of the mesh, once the machine is enrolled.
	Pin string `json:"ca_pin,omitempty"`
	// Code is set while the machine waits for an operator to approve it.
	Code *EnrolmentCode `json:"code,omitempty"`
	// AdminUntil is the end of a temporary authorization.
	AdminUntil *time.Time `json:"admin_until,omitempty"`
	Version    string     `json:"version"`
	// Selectors says that the sidecar knows them. An older one would ignore a selector, and so match everything.
	Selectors bool `json:"selectors"`
	// LastError names the likely cause when something is wrong, and is empty otherwise.
	LastError string `json:"last_error"`
	// Refused says that LastError is a refusal, which waiting will not mend.
	Refused bool `json:"refused,omitempty"`
	// DiskError says why the machine can store nothing. It makes and handles calls all the same.
	DiskError string `json:"disk_error,omitempty"`
}

// EnrolmentCode is what a machine with no token shows. Pin is that of the root which its own handshake verified to.
type EnrolmentCode struct {
	UserCode                string    `json:"user_code"`
	VerificationURI         string    `json:"verification_uri"`
	VerificationURIComplete string    `json:"verification_uri_complete"`
	Pin                     string    `json:"pin"`
	ExpiresAt               time.Time `json:"expires_at"`
}

// Up is the body of POST /v1/up. Join is a join link or a broker's address; the rest adds what it lacks. With no
// token, the machine enrols by a code.
type Up struct {
	Join           string `json:"join"`
	ProvisionToken string `json:"provision_token,omitempty"`
	CAPin          string `json:"ca_pin,omitempty"`
	AuthToken      string `json:"auth_token,omitempty"`
	// Name is the one to enrol under, in place of the config's or the host's. An older sidecar refuses it.
	Name string `json:"name,omitempty"`
}

// SelfAuthorize is the body of POST /v1/self-authorize.
type SelfAuthorize struct {
	Token string `json:"token"`
}
