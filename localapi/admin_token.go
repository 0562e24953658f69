package localapi

import (
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// NewProvisionToken is the body of POST /v1/admin/provision-tokens, for a token without terms.
type NewProvisionToken struct {
	Note string `json:"note,omitempty"`
}

// ProvisionTokenOrder is the body of POST /v1/admin/provision-tokens. An older broker refuses one with terms.
type ProvisionTokenOrder struct {
	NewProvisionToken
	// Roles and Labels go on the record of each machine that enrols with it.
	Roles  []string        `json:"roles,omitempty"`
	Labels protocol.Labels `json:"labels,omitempty"`
	// Approve lets those machines in by themselves. It needs ExpiresIn or MaxUses.
	Approve   bool              `json:"approve,omitempty"`
	ExpiresIn protocol.Duration `json:"expires_in,omitzero"`
	MaxUses   int               `json:"max_uses,omitempty"`
}

// ProvisionToken describes a provisioning token. Token and Join are given once, when it is made.
type ProvisionToken struct {
	ID    string `json:"id"`
	Token string `json:"token,omitempty"`
	Join  string `json:"join,omitempty"`
	// Warning comes with a Join whose address machines may not reach.
	Warning string `json:"warning,omitempty"`
	Note    string `json:"note"`
	Source  string `json:"source"` // config, api or invite
	// Machine is the name that an invite gives.
	Machine string `json:"machine,omitempty"`

	// Its terms.
	Roles     []string        `json:"roles,omitempty"`
	Labels    protocol.Labels `json:"labels,omitempty"`
	ExpiresAt *time.Time      `json:"expires_at,omitempty"`
	MaxUses   int             `json:"max_uses,omitempty"`
	Approve   bool            `json:"approve"`
	// ApproveOff says why a token that once approved no longer does.
	ApproveOff string `json:"approve_off,omitempty"`
	// WithheldRoles are those of Roles that have gained an admin right or are not defined. While there are any, its
	// machines wait for approval without them.
	WithheldRoles []string `json:"withheld_roles,omitempty"`

	// Uses counts the machines that have enrolled with a token that has terms.
	Uses int `json:"uses,omitempty"`
	// Ended says why it enrols no more machines. Such a token stays listed for a while.
	Ended     string    `json:"ended,omitempty"`
	Pending   int       `json:"pending"`
	CreatedBy string    `json:"created_by,omitempty"`
	CreatedAt time.Time `json:"created_at"`
}

// ProvisionTokenList is one page of provisioning tokens.
type ProvisionTokenList struct {
	Tokens []ProvisionToken `json:"tokens"`
	Next   string           `json:"next,omitempty"`
}
