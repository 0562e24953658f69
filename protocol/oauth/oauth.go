// Package oauth is the sign-in endpoints of a broker as their clients see them: the device authorization grant
// (RFC 8628) for machines and operators, refresh tokens, and API keys. docs/sign-in.md describes them in prose.
// The broker serves these types, a sidecar enrols with them, and the CLI logs in.
package oauth

import "time"

// The paths. Each but the first takes a form by POST.
const (
	PathMetadata  = "/.well-known/oauth-authorization-server"
	PathDevice    = "/oauth/device"    // gives a Device
	PathToken     = "/oauth/token"     // gives a Token
	PathRevoke    = "/oauth/revoke"    // RFC 7009
	PathChallenge = "/oauth/challenge" // gives a Challenge for public_key
	PathRegister  = "/oauth/register"  // gives a Registered for registration_code and csr
)

// ClientID is that of every client. They are public ones, and have no secret.
const ClientID = "qmesh-cli"

// ALPNEnrol is offered beside HTTP by a machine that enrols. It asks for the broker's own certificate.
const ALPNEnrol = "qmesh-enrol/1"

// The scopes of a device authorization.
const (
	ScopeOperator = "operator" // the default
	ScopeMachine  = "machine"
)

// The grant types.
const (
	GrantDevice  = "urn:ietf:params:oauth:grant-type:device_code"
	GrantRefresh = "refresh_token"
	GrantAPIKey  = "urn:qmesh:grant-type:api-key"
)

// APIKeySubject is that of an API key's proof.
const APIKeySubject = "api-key"

// Code is the kind of a refusal. It is an error itself, for errors.Is.
type Code string

// The codes.
const (
	Pending          Code = "authorization_pending"
	SlowDown         Code = "slow_down"
	Denied           Code = "access_denied"
	Expired          Code = "expired_token"
	InvalidGrant     Code = "invalid_grant"
	InvalidRequest   Code = "invalid_request"
	InvalidClient    Code = "invalid_client"
	InvalidScope     Code = "invalid_scope"
	UnsupportedGrant Code = "unsupported_grant_type"
	UnsupportedToken Code = "unsupported_token_type"
	Unavailable      Code = "temporarily_unavailable"
)

func (c Code) Error() string { return string(c) }

// With returns a refusal of this kind.
func (c Code) With(description string) *Error { return &Error{Code: c, Description: description} }

// Error is a refusal (RFC 6749, section 5.2).
type Error struct {
	Code        Code   `json:"error"`
	Description string `json:"error_description"`
}

func (e *Error) Error() string { return e.Description }

// Unwrap returns the code.
func (e *Error) Unwrap() error { return e.Code }

// Device starts a grant.
type Device struct {
	DeviceCode              string `json:"device_code"`
	UserCode                string `json:"user_code"`
	VerificationURI         string `json:"verification_uri"`
	VerificationURIComplete string `json:"verification_uri_complete"`
	ExpiresIn               int    `json:"expires_in"`
	Interval                int    `json:"interval"`
}

// Token ends one. A machine's AccessToken is only a registration code.
type Token struct {
	AccessToken  string `json:"access_token"`
	TokenType    string `json:"token_type"`
	ExpiresIn    int    `json:"expires_in"`
	RefreshToken string `json:"refresh_token,omitempty"`
	Scope        string `json:"scope,omitempty"`
}

// Challenge is what an API key signs, as the bytes of this text.
type Challenge struct {
	Challenge string `json:"challenge"`
	ExpiresIn int    `json:"expires_in"`
}

// Registered carries a machine's certificate, as PEM.
type Registered struct {
	Certificate string `json:"certificate"`
}

// Seconds returns a span as these types hold it.
func Seconds(span time.Duration) int { return int(span.Round(time.Second) / time.Second) }
