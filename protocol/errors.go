package protocol

import (
	"errors"
	"fmt"
)

// Code is the kind of a mesh error. It is an error itself, so errors.Is(err, protocol.Busy) works.
type Code string

// The codes. docs/local-api.md says when each is given.
const (
	InvalidRequest     Code = "invalid_request"
	InvalidTarget      Code = "invalid_target"
	Unauthenticated    Code = "unauthenticated"
	InvalidToken       Code = "invalid_token"
	NotApproved        Code = "not_approved"
	Revoked            Code = "revoked"
	NotAllowed         Code = "not_allowed"
	DeviceNotFound     Code = "device_not_found"
	DeviceTypeNotFound Code = "device_type_not_found"
	UnknownMessage     Code = "unknown_message"
	NotFound           Code = "not_found"
	Conflict           Code = "conflict"
	InvalidState       Code = "invalid_state"
	RequestGone        Code = "request_gone"
	TooLarge           Code = "too_large"
	Busy               Code = "busy"
	Internal           Code = "internal"
	HandlerUnreachable Code = "handler_unreachable"
	HandlerFailed      Code = "handler_failed"
	UnsealedPeer       Code = "unsealed_peer"
	OutcomeUnknown     Code = "outcome_unknown"
	MachineOffline     Code = "machine_offline"
	BrokerUnreachable  Code = "broker_unreachable"
	Timeout            Code = "timeout"
)

// meaning is how a code shows outside the mesh.
type meaning struct {
	status int
	qconn  string // the text that qconn clients know it by; empty where the message itself serves
	hint   string // for an error that brings no hint of its own
}

var meanings = map[Code]meaning{
	InvalidRequest:     {400, "invalid request", "correct the part that the message names"},
	InvalidTarget:      {400, "", "a target is MACHINE, MACHINE:DEVICE or @TYPE"},
	Unauthenticated:    {401, "request not allowed", "log in first"},
	InvalidToken:       {401, "invalid authorization token", "on the broker, make a new one: qmesh admin auth-token"},
	NotApproved:        {403, "invalid connection state", "on the broker, run: qmesh admin machine approve NAME"},
	Revoked:            {403, "client revoked", "to enrol as a new machine, run: qmesh reset"},
	NotAllowed:         {403, "request not allowed", "on the broker, check the roles: qmesh admin machine list"},
	DeviceNotFound:     {404, "device not found", "on that machine, run: qmesh device list"},
	DeviceTypeNotFound: {404, "no device of requested type found", "add one on a machine: qmesh device add --help"},
	UnknownMessage:     {404, "unknown message type", "on that machine, run: qmesh device list"},
	NotFound:           {404, "invalid request", "check the name; listings show what exists"},
	Conflict:           {409, "", "name one of them exactly"},
	InvalidState:       {409, "", "see the state with: qmesh status"},
	RequestGone:        {410, "", "the caller left or the call timed out; ack a slow call to gain time"},
	TooLarge:           {413, "", "stay within the limit that the message gives"},
	Busy:               {429, "", "try again shortly"},
	Internal:           {500, "", "the daemon's log has the details"},
	HandlerUnreachable: {502, "", "on that machine, check that the app runs: qmesh device list"},
	HandlerFailed:      {502, "", "the handler may have done its work; see its log before you try again"},
	UnsealedPeer:       {502, "request not allowed", "calls with qconn clients need allow_unsealed in the sidecar's config"},
	OutcomeUnknown:     {502, "target not connected", "the call may have run; check before you send it again"},
	MachineOffline:     {503, "target not connected", "on the broker, run: qmesh admin machine list"},
	BrokerUnreachable:  {503, "target not connected", "see the cause with: qmesh status"},
	Timeout:            {504, "request timeout", "a slow handler gains time by acks or by its timeout setting"},
}

func (c Code) Error() string { return string(c) }

// Status returns the HTTP status that goes with the code, or 0 for an unknown one.
func (c Code) Status() int { return meanings[c].status }

func qconnText(code Code, message string) string {
	if text := meanings[code].qconn; text != "" {
		return text
	}
	return message
}

// Error is an error of the mesh itself, as opposed to an app's answer. It is also the JSON body of such a response.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
	Hint    string `json:"hint"`
	// RequestID names the call that failed, for an app that has made one. It travels in the header Qmesh-Request-Id.
	RequestID string `json:"-"`
}

// Errorf returns an Error with the code's usual hint.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...), Hint: meanings[code].hint}
}

// WithHint replaces the hint and returns e.
func (e *Error) WithHint(format string, args ...any) *Error {
	e.Hint = fmt.Sprintf(format, args...)
	return e
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns the code.
func (e *Error) Unwrap() error { return e.Code }

// AsError returns the Error in err's chain, or else one with the code Internal. The result has a known code and a hint.
func AsError(err error) *Error {
	e, ok := errors.AsType[*Error](err)
	switch {
	case !ok || e.Code.Status() == 0:
		return Errorf(Internal, "%v", err)
	case e.Hint == "":
		return Errorf(e.Code, "%s", e.Message)
	}
	return e
}
