// Package protocol defines what machines and brokers say to each other: frames, targets, system messages, errors and
// limits. It does no I/O. docs/protocol.md describes the same wire in prose.
//
// An app needs only the error codes from here, and package localapi. The packages below this one are what the sidecar,
// the broker and the CLI share.
package protocol

import "bytes"

// The application protocols that a broker serves.
const (
	// ALPNQconn is the wire of the qconn library: frames with the keys 1 to 8.
	ALPNQconn = "qconn"
	// ALPNQmesh is the same frames with the keys from 9 up, and a stream for each large body.
	ALPNQmesh = "qmesh/1"
)

// Action says what a frame is.
type Action int64

// The actions. A broker answers any other with "invalid action".
const (
	ActionRequest  Action = 1
	ActionResponse Action = 2
	ActionAck      Action = 3
)

// Signal gives an ack a meaning beyond "still working".
type Signal uint64

// The signals. An unknown one is ignored.
const (
	// SignalAccepted tells a caller that a handler has the request, so that the streamed body may follow.
	SignalAccepted Signal = iota + 1
	// SignalCancel comes from the side that made the request: it wants no answer any more.
	SignalCancel
	// SignalPing asks for a SignalPong.
	SignalPing
	// SignalPong answers a SignalPing.
	SignalPong
	// SignalDrain says that no request follows on this link. The other side answers in kind.
	SignalDrain
	// SignalDrained tells the broker that a draining sidecar has no call left on this link.
	SignalDrained
	// SignalClose carries the reason for closing, on a transport that has no place for one.
	SignalClose
	// SignalStaying answers MsgMove: the sidecar has found no other broker.
	SignalStaying
	// SignalForwarded marks a request between two brokers that has already passed between two others.
	SignalForwarded
	// SignalEndless marks an answer that has no end of its own, such as a raw stream, so no daemon that stops waits for it.
	SignalEndless
	// SignalLeft comes from the side that opened a two-way stream: its app has gone. What it sent is still to be delivered.
	SignalLeft
	// SignalRead is a receipt for the body whose number is its ID. It concerns one link, and is not passed on.
	SignalRead
)

// Message is one frame. Its ID is chosen by the side that made the request, so IDs of the two directions overlap.
type Message struct {
	ID      uint64 `cbor:"1,keyasint"`
	Action  Action `cbor:"2,keyasint"`
	Target  Target `cbor:"3,keyasint,omitempty"`
	From    Target `cbor:"4,keyasint,omitempty"`
	Type    string `cbor:"5,keyasint"`
	Payload []byte `cbor:"6,keyasint,omitempty"`
	Error   string `cbor:"7,keyasint,omitempty"`
	Role    string `cbor:"8,keyasint,omitempty"`

	// The rest travels under ALPNQmesh alone.

	Signal Signal `cbor:"9,keyasint,omitempty"`
	Code   Code   `cbor:"10,keyasint,omitempty"`
	Hint   string `cbor:"11,keyasint,omitempty"`
	// Undelivered marks an error after which no handler has seen the request, so that it may go elsewhere.
	Undelivered bool `cbor:"12,keyasint,omitempty"`
	// Body numbers the stream on which the payload continues.
	Body uint64 `cbor:"13,keyasint,omitempty"`
	// Enveloped marks a payload that one sidecar packed for another, as opposed to a bare body.
	Enveloped bool `cbor:"14,keyasint,omitempty"`
	// Peer is the ID of the machine at the far end: the receiver on the way to the broker, the sender from there on.
	Peer string `cbor:"15,keyasint,omitempty"`
	// MayIdle marks an answer whose body is an established stream, which silence does not end.
	MayIdle bool `cbor:"16,keyasint,omitempty"`
	// RequestID names a call in the logs of every hop.
	RequestID string `cbor:"17,keyasint,omitempty"`
	// Handshake marks a request that carries a step of sealing and no call, and the refusal that asks for one.
	Handshake bool `cbor:"18,keyasint,omitempty"`
	// Site is the sender's, as the broker tells the receiver.
	Site string `cbor:"19,keyasint,omitempty"`
}

// qconnMessage is the part of Message that qconn knows. Decoding into it ignores the other keys whatever they hold.
type qconnMessage struct {
	ID      uint64 `cbor:"1,keyasint"`
	Action  Action `cbor:"2,keyasint"`
	Target  Target `cbor:"3,keyasint,omitempty"`
	From    Target `cbor:"4,keyasint,omitempty"`
	Type    string `cbor:"5,keyasint"`
	Payload []byte `cbor:"6,keyasint,omitempty"`
	Error   string `cbor:"7,keyasint,omitempty"`
	Role    string `cbor:"8,keyasint,omitempty"`
}

// Failure returns the response that reports err to the request with this ID.
func Failure(id uint64, err error) *Message {
	e := AsError(err)
	return &Message{ID: id, Action: ActionResponse, Error: e.Message, Code: e.Code, Hint: e.Hint}
}

// Refusal is Failure for a request that no handler has seen.
func Refusal(id uint64, err error) *Message {
	m := Failure(id, err)
	m.Undelivered = true
	return m
}

// Err returns the error that a response reports, or nil. Bare text, as a qconn client sends it, is HandlerFailed.
func (m *Message) Err() error {
	switch {
	case m.Code != "":
		return &Error{Code: m.Code, Message: m.Error, Hint: m.Hint}
	case m.Error != "":
		return &Error{Code: HandlerFailed, Message: m.Error}
	}
	return nil
}

// Clone returns a copy that shares no payload with m.
func (m *Message) Clone() *Message {
	clone := *m
	clone.Payload = bytes.Clone(m.Payload)
	return &clone
}
