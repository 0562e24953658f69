package registry

import (
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// cloneMemory is how long a machine stays flagged. A shut-out clone knocks more often than this, so the flag lasts as
// long as the clone does.
const cloneMemory = 10 * time.Minute

// Machine is a machine's record. One that the registry hands out is never changed: a change makes a new one.
type Machine struct {
	ID        string    `cbor:"1,keyasint"`
	Name      string    `cbor:"2,keyasint"`
	CreatedAt time.Time `cbor:"3,keyasint"`
	UpdatedAt time.Time `cbor:"4,keyasint"`

	// How it came in.
	TokenID   string `cbor:"5,keyasint,omitempty"`
	Admission string `cbor:"31,keyasint,omitempty"` // the ID of the last one
	KeyHash   string `cbor:"6,keyasint,omitempty"`  // of its first key, until it renews; a retry finds the record by it

	// Its standing.
	Approved    bool      `cbor:"7,keyasint,omitempty"`
	WasApproved bool      `cbor:"8,keyasint,omitempty"`  // it keeps its name, also after expiry
	WasLetIn    bool      `cbor:"9,keyasint,omitempty"`  // by approval or by an auth token
	Readmitted  bool      `cbor:"10,keyasint,omitempty"` // approved after its certificate ran out
	Revoked     bool      `cbor:"11,keyasint,omitempty"`
	Removed     bool      `cbor:"12,keyasint,omitempty"` // revoked and unlisted; only the ID is remembered
	AdminUntil  time.Time `cbor:"13,keyasint,omitzero"`
	ClonedAt    time.Time `cbor:"14,keyasint,omitzero"`
	Roles       []string  `cbor:"15,keyasint,omitempty"`
	Messages    []string  `cbor:"16,keyasint,omitempty"`

	// RolesFromToken is set while its roles are those that a provisioning token gave, and no admin has named them.
	RolesFromToken bool `cbor:"52,keyasint,omitempty"`

	Labels protocol.Labels `cbor:"-"` // from a record of their own

	// Its certificates. Fingerprint, ExpiresAt and Lifetime describe the one that was last issued or shown.
	Issued      uint64          `cbor:"17,keyasint"`           // the highest counter that was signed
	Used        uint64          `cbor:"18,keyasint"`           // the highest that was shown; lower ones are refused
	Floor       uint64          `cbor:"30,keyasint,omitempty"` // lower ones are from before it enrolled again, and count as revoked
	Fingerprint pki.Fingerprint `cbor:"19,keyasint"`
	Previous    pki.Fingerprint `cbor:"20,keyasint,omitzero"`
	ExpiresAt   time.Time       `cbor:"21,keyasint"`
	RenewedAt   time.Time       `cbor:"22,keyasint,omitzero"`
	Lifetime    time.Duration   `cbor:"41,keyasint,omitempty"` // an older broker drops it

	// What it says about itself, and where it was seen.
	Devices        []protocol.Device `cbor:"23,keyasint,omitempty"`
	Advertised     []string          `cbor:"24,keyasint,omitempty"`
	RequestedRoles []string          `cbor:"25,keyasint,omitempty"`
	Platform       string            `cbor:"32,keyasint,omitempty"`
	Model          string            `cbor:"33,keyasint,omitempty"`
	DiskError      string            `cbor:"40,keyasint,omitempty"`
	MachineIP      string            `cbor:"26,keyasint,omitempty"`
	RemoteAddr     string            `cbor:"27,keyasint,omitempty"`

	// Absent holds the served devices that have left it while it had a site.
	Absent []AbsentDevice `cbor:"60,keyasint,omitempty"`

	// Its renaming. A broker from before that drops both, which only calls it off.
	NextName  string `cbor:"50,keyasint,omitempty"` // held for it until a certificate with that name is shown
	Renamable bool   `cbor:"51,keyasint,omitempty"`

	// ApproveOff is set only in the result of a change, and lists the tokens that it has stopped from approving.
	ApproveOff []string `cbor:"-"`

	// Its keys for logs and secrets.
	Keyring string  `cbor:"28,keyasint,omitempty"` // their fingerprint
	CardSum [8]byte `cbor:"29,keyasint,omitzero"`  // of the stored card, so that a repeat needs no verifying

	deviceSum protocol.DeviceSum // which the view works out
}

// Expired reports whether the machine's certificate has run out.
func (m *Machine) Expired(now time.Time) bool { return now.After(m.ExpiresAt) }

// Status returns the machine's status. It follows from the clock, so it holds whether or not clean-up has run.
func (m *Machine) Status(now time.Time) protocol.Status {
	switch {
	case m.Revoked:
		return protocol.StatusRevoked
	case m.Expired(now) && !m.Readmitted:
		return protocol.StatusExpired
	case m.Approved:
		return protocol.StatusApproved
	}
	return protocol.StatusPending
}

// Connected reports whether the machine may make and handle calls.
func (m *Machine) Connected(now time.Time) bool {
	return !m.Revoked && !m.Expired(now) && (m.Approved || m.isAdmin(now))
}

// Cloned reports whether a second host has lately shown this machine's key.
func (m *Machine) Cloned(now time.Time) bool { return now.Before(m.ClonedAt.Add(cloneMemory)) }

// Unwritable reports whether a machine that was let in has said that it can store nothing. A stranger raises no alarm.
func (m *Machine) Unwritable() bool { return m.DiskError != "" && m.WasLetIn && !m.Revoked }

func (m *Machine) isAdmin(now time.Time) bool { return now.Before(m.AdminUntil) }

func (m *Machine) holdsName(now time.Time) bool {
	return !m.Revoked && (m.WasApproved || m.isAdmin(now))
}

// Belongs reports whether the machine is one of the fleet: it was approved, and is not revoked.
func (m *Machine) Belongs() bool { return m.WasApproved && !m.Revoked }

func (m *Machine) waits() bool { return !m.Revoked && !m.WasApproved }

// Standing returns what the machine's connections are told.
func (m *Machine) Standing(now time.Time) protocol.StateChange {
	standing := protocol.StateChange{State: protocol.StatePending, Labels: m.Labels, Cloned: m.Cloned(now), Name: m.Name, NextName: m.NextName}
	if m.Connected(now) {
		standing.State, standing.Roles = protocol.StateConnected, m.Roles
		if m.isAdmin(now) {
			standing.Until = new(m.AdminUntil.UTC())
		}
	}
	return standing
}

// NextChange returns when the clock alone next changes the machine's standing, or the zero time.
func (m *Machine) NextChange(now time.Time) time.Time {
	var next time.Time
	for _, at := range []time.Time{m.ExpiresAt, m.AdminUntil, m.ClonedAt.Add(cloneMemory)} {
		if !at.Before(now) && (next.IsZero() || at.Before(next)) {
			next = at
		}
	}
	return next
}

// Party returns the machine as roles see it.
func (m *Machine) Party(now time.Time) policy.Party {
	return policy.Party{Name: m.Name, Roles: m.Roles, Labels: m.Labels, Messages: m.Messages, FullAdmin: m.isAdmin(now)}
}

// Member returns the name of its present host in logs and secrets.
func (m *Machine) Member() string { return pki.Identity{ID: m.ID, Counter: m.Used}.Member() }

// Subject returns the machine as the audit log names it.
func (m *Machine) Subject() audit.Subject { return audit.Subject{Name: m.Name, ID: m.ID} }

// Actor is whoever asks for a change, with the rights that bound what it may grant.
type Actor struct {
	Subject audit.Subject
	Party   policy.Party
}

// BrokerActor is the broker itself, as it applies its config or cleans up.
var BrokerActor = Actor{Subject: audit.Broker, Party: policy.Party{Name: audit.Broker.Name, FullAdmin: true}}
