package localapi

// RevocationOrder is the body of POST /v1/admin/users/{name}/revoke.
type RevocationOrder struct {
	// All also revokes the tokens and API keys that a Revocation lists.
	All bool `json:"all,omitempty"`
}

// Revocation is an operator who is revoked, with what that one has made.
type Revocation struct {
	Operator
	// The unused invites and auth tokens have ended with their maker.
	EndedInvites    []ProvisionToken `json:"ended_invites"`
	EndedAuthTokens int              `json:"ended_auth_tokens"`
	// Tokens and APIKeys are the operator's, and those made with these keys. They work on, unless All is set.
	Tokens  []ProvisionToken `json:"tokens"`
	APIKeys []APIKey         `json:"api_keys"`
	All     bool             `json:"all"`
}
