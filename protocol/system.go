package protocol

import "time"

// State is what a connection may do.
type State uint8

// The states of a connection.
const (
	StateProvisioning State = 1 // shows a certificate made from a provisioning token
	StatePending      State = 2 // shows a mesh certificate, and is not approved
	StateConnected    State = 3 // approved, or within a temporary authorization
)

// Status is a machine's standing with the broker.
type Status uint8

// The statuses of a machine. The wire calls StatusExpired "unknown".
const (
	StatusExpired Status = iota
	StatusPending
	StatusApproved
	StatusRevoked
)

// String returns the admin API's word for s.
func (s Status) String() string {
	return [...]string{"expired", "pending", "approved", "revoked"}[min(s, StatusRevoked)]
}

// The system messages that qconn clients and sidecars share, each with its payload and reply.
const (
	MsgProvision       = "provision-csr"          // Provision, ProvisionReply
	MsgSelfAuthorize   = "self-authorize"         // SelfAuthorize, StateChange
	MsgUpdateInfo      = "update-client-info"     // MachineInfo
	MsgRegisterDevices = "register-devices"       // RegisterDevices
	MsgRenew           = "renew"                  // Renew, RenewReply
	MsgStateChange     = "state-change"           // StateChange, from the broker
	MsgAdminList       = "admin/client/list"      // nothing, []MachineRecord
	MsgAdminApprove    = "admin/client/auth"      // AdminChange
	MsgAdminSetRoles   = "admin/client/set-roles" // AdminChange
	MsgAdminRevoke     = "admin/client/revoke"    // AdminChange
)

// Provision asks for a first certificate.
type Provision struct {
	Hostname string `cbor:"hostname"`
	CSR      []byte `cbor:"csr_pem"`
}

// ProvisionReply carries the certificate and the mesh's roots, as PEM.
type ProvisionReply struct {
	Certificate []byte `cbor:"cert_pem"`
	Roots       []byte `cbor:"root_ca_pem"`
}

// Renew asks for the next certificate.
type Renew struct {
	CSR []byte `cbor:"csr_pem"`
}

// RenewReply carries it, as PEM.
type RenewReply struct {
	Certificate []byte `cbor:"cert_pem"`
}

// SelfAuthorize redeems an auth token.
type SelfAuthorize struct {
	Token string `cbor:"token"`
}

// StateChange tells a machine its connection's state. Until is the end of a temporary authorization.
type StateChange struct {
	State State      `cbor:"1,keyasint"`
	Until *time.Time `cbor:"2,keyasint"`

	// For sidecars alone.

	Roles  []string `cbor:"9,keyasint,omitempty"`
	Cloned bool     `cbor:"10,keyasint,omitempty"`
	Labels Labels   `cbor:"11,keyasint,omitempty"`
	// Name is the one that calls know the machine by, and NextName the one that its next certificate will have. A sidecar
	// renews at once if there is a next one, or if its certificate has another.
	Name     string `cbor:"20,keyasint,omitempty"`
	NextName string `cbor:"21,keyasint,omitempty"`
}

// Device is a device as the broker knows it. A qconn client names no message types, and is sent all of them.
type Device struct {
	Name     string   `cbor:"1,keyasint"`
	Type     string   `cbor:"2,keyasint"`
	Messages []string `cbor:"9,keyasint,omitempty"`
	Health   Health   `cbor:"10,keyasint,omitempty"`
	// Served says that it lasts only while its app runs, so its going is no sign that it was given up.
	Served bool `cbor:"11,keyasint,omitempty"`
}

// Health is the verdict of a device's health checks.
type Health uint8

// The verdicts. Calls to a device type pass an unhealthy device over.
const (
	Unchecked Health = iota
	Healthy
	Unhealthy
)

// RegisterDevices replaces a machine's devices.
type RegisterDevices struct {
	Devices []Device `cbor:"devices"`
}

// MachineInfo is what a machine says about itself. Without Devices, the broker keeps those that it has.
type MachineInfo struct {
	MachineIP      string   `cbor:"1,keyasint,omitempty"`
	Devices        []Device `cbor:"3,keyasint,omitzero"`
	Messages       []string `cbor:"4,keyasint,omitempty"`
	RequestedRoles []string `cbor:"5,keyasint,omitempty"`

	// For sidecars alone.
	Card []byte `cbor:"9,keyasint,omitempty"` // a keyring.Card
	// DiskError says why the machine can store nothing.
	DiskError string `cbor:"10,keyasint,omitempty"`
	// Renamable says that it heeds the names in a StateChange.
	Renamable bool `cbor:"20,keyasint,omitempty"`
}

// MaxDiskErrorLength is where a MachineInfo's DiskError is cut.
const MaxDiskErrorLength = 512

// AdminChange names a machine by a certificate's fingerprint, with what to give it.
type AdminChange struct {
	Fingerprint []byte   `cbor:"fp"`
	Messages    []string `cbor:"msg_types,omitempty"`
	Roles       []string `cbor:"roles,omitempty"`
}

// MachineRecord is one entry of the reply to MsgAdminList.
type MachineRecord struct {
	Fingerprint    []byte    `cbor:"1,keyasint"`
	Name           string    `cbor:"2,keyasint"`
	Status         Status    `cbor:"3,keyasint"`
	CreatedAt      time.Time `cbor:"4,keyasint"`
	ExpiresAt      time.Time `cbor:"5,keyasint"`
	UpdatedAt      time.Time `cbor:"6,keyasint"`
	MachineIP      string    `cbor:"7,keyasint,omitempty"`
	RemoteIP       string    `cbor:"8,keyasint,omitempty"`
	Devices        []Device  `cbor:"9,keyasint,omitempty"`
	Advertised     []string  `cbor:"10,keyasint,omitempty"`
	Authorized     []string  `cbor:"11,keyasint,omitempty"`
	Roles          []string  `cbor:"12,keyasint,omitempty"`
	Online         bool      `cbor:"13,keyasint"`
	RequestedRoles []string  `cbor:"14,keyasint,omitempty"`
}

// String returns the local API's word for s.
func (s State) String() string {
	return [...]string{"unknown", "provisioning", "pending", "connected"}[s%4]
}
