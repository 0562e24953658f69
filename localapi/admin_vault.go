package localapi

import (
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// WrapState says whether a reader has the keys.
type WrapState string

// The states.
const (
	WrapReady   WrapState = "ready"
	WrapPending WrapState = "pending" // until a machine that holds them is online
)

// Reader is a machine that may read a log or a secret.
type Reader struct {
	Machine   string    `json:"machine"`
	MachineID string    `json:"machine_id"`
	State     WrapState `json:"state"`
}

// StoredLog is a log as the broker has it.
type StoredLog struct {
	Name      string    `json:"name"`
	Changes   uint64    `json:"changes"`
	Bytes     int64     `json:"bytes"`
	Keys      int       `json:"keys"`
	Readers   int       `json:"readers"`
	Pending   []Reader  `json:"pending"`
	UpdatedAt time.Time `json:"updated_at"`
}

// LogProgress is a log with one page of its readers.
type LogProgress struct {
	StoredLog
	Progress []ReaderProgress `json:"progress"`
	Next     string           `json:"next,omitempty"`
}

// ReaderProgress is how far a reader's sidecar has got in a log. Its apps may have read less.
type ReaderProgress struct {
	Reader
	Online  bool   `json:"online"`
	Changes uint64 `json:"changes"`
	Behind  uint64 `json:"behind"`
	// SyncedAt is when it last told the broker of another count, or on a new link. It is zero if it has never read the log.
	SyncedAt time.Time `json:"synced_at,omitzero"`
}

// StoredLogList is one page of logs.
type StoredLogList struct {
	Logs []StoredLog `json:"logs"`
	Next string      `json:"next,omitempty"`
}

// StoredSecret is a secret as the broker has it.
type StoredSecret struct {
	Name    string `json:"name"`
	Version uint64 `json:"version"`
	Creator string `json:"creator"`
	Escrow  bool   `json:"escrow"`
	// Where picks readers by their labels, beside those that are assigned by name.
	Where     protocol.Selector `json:"where,omitempty"`
	Readers   []Reader          `json:"readers"`
	UpdatedAt time.Time         `json:"updated_at"`
}

// StoredSecretList is one page of secrets.
type StoredSecretList struct {
	Secrets []StoredSecret `json:"secrets"`
	Next    string         `json:"next,omitempty"`
}

// SecretSelection is the body of PUT /v1/admin/secrets/{name}/where.
type SecretSelection struct {
	Where protocol.Selector `json:"where"`
}
