// Package events is the one stream of what happens to a fleet. An event is stored in the transaction of its cause, and from
// here reaches the broker's log, the audit log, the metrics and the webhooks.
package events

import (
	"log/slog"
	"slices"
	"time"
)

// Type names a kind of event.
type Type string

// The types.
const (
	MachinePending  Type = "machine.pending"
	MachineOffline  Type = "machine.offline"
	MachineOnline   Type = "machine.online"
	MachineExpiring Type = "machine.expiring"
	MachineCloned   Type = "machine.cloned"
	MachineRevoked  Type = "machine.revoked"
	DeviceUnhealthy Type = "device.unhealthy"
	DeviceHealthy   Type = "device.healthy"
	SecretReady     Type = "secret.ready"
)

// auditing is how the audit log takes a type.
type auditing int

const (
	byCause auditing = iota // the act that causes it has an entry, and a line in the broker's log
	listed
	counted // a machine can cause it at will
)

type kind struct {
	name  Type
	audit auditing
	level slog.Level
}

var kinds = []kind{
	{name: MachinePending},
	{MachineOffline, listed, slog.LevelWarn},
	{MachineOnline, listed, slog.LevelInfo},
	{MachineExpiring, listed, slog.LevelWarn},
	{name: MachineCloned},
	{name: MachineRevoked},
	{name: DeviceUnhealthy, audit: counted},
	{name: DeviceHealthy, audit: counted},
	{name: SecretReady},
}

// Types lists them.
func Types() []Type {
	types := make([]Type, len(kinds))
	for i, k := range kinds {
		types[i] = k.name
	}
	return types
}

func (t Type) kind() kind {
	return kinds[slices.IndexFunc(kinds, func(k kind) bool { return k.name == t })]
}

// Event is one thing that happened. Its JSON is the body of a webhook.
type Event struct {
	// ID is given as it is stored. IDs sort by time.
	ID   string    `cbor:"1,keyasint" json:"-"`
	Type Type      `cbor:"2,keyasint" json:"type"`
	Time time.Time `cbor:"3,keyasint" json:"timestamp"`
	// Text is one line for people. It holds only names that the broker has checked, so no machine can put markup into a chat.
	Text string `cbor:"4,keyasint" json:"text"`
	Data Data   `cbor:"5,keyasint" json:"data"`
}

// Data says what an event is about.
type Data struct {
	Machine   string `cbor:"1,keyasint,omitempty" json:"machine,omitempty"`
	MachineID string `cbor:"2,keyasint,omitempty" json:"machine_id,omitempty"`
	Site      string `cbor:"3,keyasint,omitempty" json:"site,omitempty"`

	LastSeen   time.Time `cbor:"4,keyasint,omitzero" json:"last_seen,omitzero"`
	ExpiresAt  time.Time `cbor:"5,keyasint,omitzero" json:"expires_at,omitzero"`
	Device     string    `cbor:"6,keyasint,omitempty" json:"device,omitempty"`
	DeviceType string    `cbor:"7,keyasint,omitempty" json:"device_type,omitempty"`
	Secret     string    `cbor:"8,keyasint,omitempty" json:"secret,omitempty"`
	Version    uint64    `cbor:"9,keyasint,omitempty" json:"version,omitempty"`
	// Devices is how many a summary stands for. That has no Device.
	Devices int `cbor:"10,keyasint,omitempty" json:"devices,omitempty"`
}

// Subject names the machine as an event's text does.
func (d Data) Subject() string {
	if d.Site == "" {
		return d.Machine
	}
	return d.Machine + " (site " + d.Site + ")"
}
