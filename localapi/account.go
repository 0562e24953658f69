package localapi

import (
	"context"
	"net/http"
	"time"
)

// Password is what a sidecar learns of one: the salt, and the Ed25519 key that the client derived with it. Both are
// empty for an account with no password.
type Password struct {
	Salt      []byte `json:"salt,omitempty"`
	PublicKey []byte `json:"public_key,omitempty"`
}

// NewAccount is the body of POST /v1/accounts.
type NewAccount struct {
	Name string `json:"name"`
	Password
}

// Account describes a local account.
type Account struct {
	Name        string `json:"name"`
	HasPassword bool   `json:"has_password"`
	CreatedBy   string `json:"created_by"`
	// Trusted says that a privileged user made it. Only then do the rules that name it apply.
	Trusted bool `json:"trusted"`
}

// AccountList answers GET /v1/accounts.
type AccountList struct {
	Accounts []Account `json:"accounts"`
}

// Accounts lists the local accounts: all for a privileged user, and else those that this user has made or is logged in to.
func (c *Client) Accounts(ctx context.Context) ([]Account, error) {
	list, err := askJSON[AccountList](ctx, c, http.MethodGet, "/v1/accounts", nil)
	return list.Accounts, err
}

// Challenge answers POST /v1/accounts/challenge. It has no Salt if the account has no password.
type Challenge struct {
	Salt      []byte    `json:"salt,omitempty"`
	Challenge []byte    `json:"challenge"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Proof is the body of POST /v1/accounts/login, and with the Name alone that of POST /v1/accounts/challenge.
type Proof struct {
	Name      string `json:"name"`
	Challenge []byte `json:"challenge,omitempty"`
	Signature []byte `json:"signature,omitempty"`
}

// PasswordChange is the body of POST /v1/accounts/password. A privileged user needs only the Name of the proof.
type PasswordChange struct {
	Proof
	Password
}

// Login answers POST /v1/accounts/login. The token goes into the header Qmesh-Token.
type Login struct {
	Token string `json:"token"`
}
