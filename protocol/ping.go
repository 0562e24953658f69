package protocol

// Hop is a link on which a broker has sent a MsgPing on. The payload of a ping's answer lists them in order, whatever
// the far sidecar has said.
type Hop struct {
	// Broker is the one at its far end, by its address in the cluster. It is empty for the last, which ends at the machine.
	Broker    string `cbor:"1,keyasint,omitempty"`
	Transport string `cbor:"2,keyasint"`
}
