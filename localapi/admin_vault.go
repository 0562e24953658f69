package localapi

import "time"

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

// StoredLogList is one page of logs.
type StoredLogList struct {
	Logs []StoredLog `json:"logs"`
	Next string      `json:"next,omitempty"`
}

// StoredSecret is a secret as the broker has it.
type StoredSecret struct {
	Name      string    `json:"name"`
	Version   uint64    `json:"version"`
	Creator   string    `json:"creator"`
	Escrow    bool      `json:"escrow"`
	Readers   []Reader  `json:"readers"`
	UpdatedAt time.Time `json:"updated_at"`
}

// StoredSecretList is one page of secrets.
type StoredSecretList struct {
	Secrets []StoredSecret `json:"secrets"`
	Next    string         `json:"next,omitempty"`
}
