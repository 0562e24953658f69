package localapi

import (
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Operator is a person who signs in: through a provider, or with a break-glass account.
type Operator struct {
	ID       string   `json:"id"`
	Name     string   `json:"name"`
	Email    string   `json:"email,omitempty"`
	Provider string   `json:"provider"` // its name in the config, or "break-glass"
	Roles    []string `json:"roles"`
	// Assigned says that an admin has set the roles, in place of those that the groups give.
	Assigned   bool       `json:"assigned"`
	Revoked    bool       `json:"revoked"`
	SignedInAt *time.Time `json:"signed_in_at,omitempty"`
}

// OperatorList is one page of operators.
type OperatorList struct {
	Users []Operator `json:"users"`
	Next  string     `json:"next,omitempty"`
}

// BreakGlass is the body of PUT /v1/admin/break-glass/{name}. Without Roles, a new account is an admin.
type BreakGlass struct {
	Password string   `json:"password"`
	Roles    []string `json:"roles,omitzero"`
}

// Session is an operator's in the console, or a login of the CLI.
type Session struct {
	ID        string    `json:"id"`
	Kind      string    `json:"kind"` // console or cli
	User      string    `json:"user"`
	UserID    string    `json:"user_id"`
	Address   string    `json:"address"`
	UserAgent string    `json:"user_agent"`
	CreatedAt time.Time `json:"created_at"`
	SeenAt    time.Time `json:"seen_at"`
	ExpiresAt time.Time `json:"expires_at"`
}

// SessionList is one page of sessions.
type SessionList struct {
	Sessions []Session `json:"sessions"`
	Next     string    `json:"next,omitempty"`
}

// NewAPIKey is the body of POST /v1/admin/api-keys. The key is Ed25519, as PEM or as 32 bytes in base64.
type NewAPIKey struct {
	Name      string   `json:"name"`
	PublicKey string   `json:"public_key"`
	Roles     []string `json:"roles"`
}

// APIKey is a script's way in.
type APIKey struct {
	ID        string    `json:"id"`
	Name      string    `json:"name"`
	Roles     []string  `json:"roles"`
	CreatedBy string    `json:"created_by"`
	CreatedAt time.Time `json:"created_at"`
}

// APIKeyList is one page of API keys.
type APIKeyList struct {
	Keys []APIKey `json:"api_keys"`
	Next string   `json:"next,omitempty"`
}

// Applicant is a machine that shows a code. All but Address and Pin is what it says of itself.
type Applicant struct {
	Code     string `json:"code"`
	Name     string `json:"name"`
	Address  string `json:"address"`
	Platform string `json:"platform"`
	Model    string `json:"model"`
	Version  string `json:"version"`
	// Pin is the mesh's. If the machine shows another, it is not talking to this broker.
	Pin string `json:"pin"`
	// Holder is the ID of the machine that has the name, which approving must replace.
	Holder    string    `json:"holder,omitempty"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Admission is the body of POST /v1/admin/codes/{code}/approve.
type Admission struct {
	Roles []string `json:"roles,omitzero"`
	// Replace gives the newcomer the record of the machine that holds its name, and shuts that host out.
	Replace bool            `json:"replace,omitempty"`
	Labels  protocol.Labels `json:"labels,omitzero"`
}

// NewInvite is the body of POST /v1/admin/invites.
type NewInvite struct {
	Name      string            `json:"name"`
	Roles     []string          `json:"roles,omitzero"`
	Replace   bool              `json:"replace,omitempty"`
	ExpiresIn protocol.Duration `json:"expires_in,omitempty"` // default: 24h
	Labels    protocol.Labels   `json:"labels,omitzero"`
}

// Overview answers GET /v1/admin/overview. Each list has the first few of its count.
type Overview struct {
	Machines int `json:"machines"`
	Online   int `json:"online"`
	// Waiting are pending or expired. Expiring have not renewed, though that was due long ago.
	Waiting  Attention `json:"waiting"`
	Expiring Attention `json:"expiring"`
	Cloned   Attention `json:"cloned"`
	// Unwritable have a DiskError.
	Unwritable Attention `json:"unwritable"`
	// Offline are approved, and have been away for the broker's offline_after.
	Offline Attention `json:"offline"`
	// Calls has this broker's last 60 minutes, the oldest first.
	Calls       []Minute  `json:"calls"`
	CAExpiresAt time.Time `json:"ca_expires_at"`
	// Store is set while this broker's disk or etcd refuses changes.
	Store *StoreTrouble `json:"store,omitempty"`
}

// StoreTrouble says why a broker's store refuses changes.
type StoreTrouble struct {
	State   string `json:"state"` // low, full or failing
	Message string `json:"message"`
	Hint    string `json:"hint"`
}

// Attention is machines that need some.
type Attention struct {
	Count    int       `json:"count"`
	Machines []Machine `json:"machines"`
}

// Minute counts the calls that ended in one.
type Minute struct {
	Answered int64 `json:"answered"`
	Failed   int64 `json:"failed"`
}
