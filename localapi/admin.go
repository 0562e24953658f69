package localapi

import (
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Machine is a machine's record on the broker.
type Machine struct {
	ID          string          `json:"id"`
	Name        string          `json:"name"`
	Fingerprint string          `json:"fingerprint"`
	Status      string          `json:"status"` // pending, approved, expired or revoked
	Online      bool            `json:"online"`
	Roles       []string        `json:"roles"`
	Messages    []string        `json:"messages"` // the only types that it may handle; empty for no limit
	Devices     []MeshDevice    `json:"devices"`
	MachineIP   string          `json:"machine_ip"`
	RemoteIP    string          `json:"remote_ip"`
	CreatedAt   time.Time       `json:"created_at"`
	ExpiresAt   time.Time       `json:"expires_at"`
	Labels      protocol.Labels `json:"labels"`
	// NextName is the name that it takes with its next certificate.
	NextName string `json:"next_name,omitempty"`
	// ApproveOff, in the answer to a revocation or a replacement, lists the provisioning tokens that thereby ceased to approve.
	ApproveOff []string `json:"approve_off,omitempty"`
	// Platform and Model are what a machine said when it enrolled by a code.
	Platform string `json:"platform,omitempty"`
	Model    string `json:"model,omitempty"`
	// Keyring is the fingerprint of its keys for logs and secrets. A qconn client has none.
	Keyring string `json:"keyring_fingerprint,omitempty"`
	// AdminUntil is the end of a temporary authorization.
	AdminUntil *time.Time `json:"admin_until,omitempty"`
	// DiskError is why its sidecar could store nothing, when it was last heard from.
	DiskError string `json:"disk_error,omitempty"`
	// Cloned says that a second host has lately shown this machine's key, or one of its old certificates.
	Cloned    bool   `json:"cloned"`
	Version   string `json:"version,omitempty"`   // of its sidecar, when it was last seen
	Transport string `json:"transport,omitempty"` // while it is online
	Broker    string `json:"broker,omitempty"`    // likewise, in a cluster
	// LastSeen is when it last had a link to a broker: now, while it is online. It is zero if that is not known.
	LastSeen time.Time `json:"last_seen,omitzero"`
}

// BrokerState is how one broker sees another, or itself.
type BrokerState string

// The states.
const (
	BrokerServing     BrokerState = "serving"
	BrokerDraining    BrokerState = "draining"
	BrokerCutOff      BrokerState = "cut-off"     // it carries calls, and does not reach etcd
	BrokerUnreachable BrokerState = "unreachable" // etcd lists it, and the answering broker has no link to it
)

// Broker is one of a mesh's.
type Broker struct {
	Address   string      `json:"address"`
	State     BrokerState `json:"state"`
	Machines  int         `json:"machines"`
	Version   string      `json:"version"`
	StartedAt time.Time   `json:"started_at"`
	// Self marks the one that answers.
	Self bool `json:"self"`
}

// BrokerList answers GET /v1/admin/brokers.
type BrokerList struct {
	Brokers []Broker `json:"brokers"`
}

// MachineList is one page of machines. Like every list, it has a Next to pass as "after" if more follow.
type MachineList struct {
	Machines []Machine `json:"machines"`
	Next     string    `json:"next,omitempty"`
	// Where is the selector that was applied. An older broker ignores one, and so gives none back.
	Where protocol.Selector `json:"where,omitempty"`
}

// Approval is the body of POST /v1/admin/machines/{machine}/approve. A nil list keeps what the machine has.
type Approval struct {
	Roles    []string `json:"roles,omitzero"`
	Messages []string `json:"messages,omitzero"`
	// Replace takes the name over from the machine that holds it, and revokes that one.
	Replace bool `json:"replace,omitempty"`
	// Labels, unless they are nil, replace the machine's. With Replace it inherits those of the other.
	Labels protocol.Labels `json:"labels,omitzero"`
}

// LabelAssignment is the body of PUT /v1/admin/machines/{machine}/labels.
type LabelAssignment struct {
	Labels protocol.Labels `json:"labels"`
}

// NameAssignment is the body of PUT /v1/admin/machines/{machine}/name.
type NameAssignment struct {
	Name string `json:"name"`
}

// Explanation answers GET /v1/admin/explain.
type Explanation struct {
	Allowed bool   `json:"allowed"`
	Reason  string `json:"reason"`
}

// RoleAssignment is the body of PUT /v1/admin/machines/{machine}/roles.
type RoleAssignment struct {
	Roles []string `json:"roles"`
}

// AuthToken answers POST /v1/admin/auth-tokens.
type AuthToken struct {
	Token     string    `json:"token"`
	ExpiresAt time.Time `json:"expires_at"`
}

// AuditEvent is one change or refusal.
type AuditEvent struct {
	ID      string    `json:"id"`
	Time    time.Time `json:"time"`
	Actor   string    `json:"actor"`
	ActorID string    `json:"actor_id,omitempty"` // of a machine, an operator or an API key
	Action  string    `json:"action"`
	// Machine and MachineID name the machine that the event is about.
	Machine   string `json:"machine,omitempty"`
	MachineID string `json:"machine_id,omitempty"`
	Outcome   string `json:"outcome"` // "ok", or the code of the refusal
	Detail    string `json:"detail,omitempty"`
	// Count is how often it happened within the hour from Time.
	Count int `json:"count"`
}

// AuditLog is one page of events, the oldest first.
type AuditLog struct {
	Events []AuditEvent `json:"events"`
	Next   string       `json:"next,omitempty"`
}
