package link

import "github.com/qmesh/qmesh/protocol"

// Reason says why a link was closed. Over QUIC it is the application error code.
type Reason uint64

// The reasons.
const (
	ReasonDone         Reason = iota // the link has served its purpose
	ReasonShutdown                   // the program stops
	ReasonMalformed                  // a frame broke the protocol
	ReasonTooLarge                   // a frame passed its limit
	ReasonSilent                     // heartbeats stopped
	ReasonStalled                    // the peer reads too little of what is sent to it
	ReasonRevoked                    // the machine is revoked, for good
	ReasonReplaced                   // the machine connected again
	ReasonCloned                     // another host is connected with the same key
	ReasonSuperseded                 // a later certificate of the machine has been used
	ReasonBusy                       // a limit is reached
	ReasonIncompatible               // the two versions do not work together
	ReasonInternal                   // a fault on the closing side, such as a full disk
)

// CloseError is the first reason for which either side closed a link.
type CloseError struct {
	Reason Reason
	Text   string
	Remote bool
}

func (e *CloseError) Error() string { return e.Text }

func (e *CloseError) frame() *protocol.Message {
	return &protocol.Message{ID: uint64(e.Reason), Action: protocol.ActionAck, Signal: protocol.SignalClose, Error: e.Text}
}
