package access_test

import "github.com/fxamacker/cbor/v2"

const (
	actionRequest  = 1
	actionResponse = 2
	actionAck      = 3

	statePending   = 2
	stateConnected = 3
)

// strict refuses unknown keys, since a qconn client is to be sent nothing that it would not know.
var strict = must(cbor.DecOptions{ExtraReturnErrors: cbor.ExtraDecErrorUnknownField}.DecMode())

type target struct {
	Machine string `cbor:"1,keyasint,omitempty"`
	Device  string `cbor:"2,keyasint,omitempty"`
	Type    string `cbor:"3,keyasint,omitempty"`
}

type frame struct {
	ID      uint64 `cbor:"1,keyasint"`
	Action  int    `cbor:"2,keyasint"`
	Target  target `cbor:"3,keyasint,omitempty"`
	From    target `cbor:"4,keyasint,omitempty"`
	Type    string `cbor:"5,keyasint"`
	Payload []byte `cbor:"6,keyasint,omitempty"`
	Error   string `cbor:"7,keyasint,omitempty"`
	Role    string `cbor:"8,keyasint,omitempty"`
}

func system[T any](message string, payload T) frame {
	return frame{Target: target{Machine: "$system"}, Type: message, Payload: must(cbor.Marshal(payload))}
}

type csrOrder struct {
	Hostname string `cbor:"hostname,omitempty"`
	CSR      []byte `cbor:"csr_pem"`
}

type issued struct {
	Certificate []byte `cbor:"cert_pem"`
	Root        []byte `cbor:"root_ca_pem"`
}

type authorization struct {
	Token string `cbor:"token"`
}

type stateChange struct {
	State int    `cbor:"1,keyasint"`
	Until *int64 `cbor:"2,keyasint"`
}

type device struct {
	Name string `cbor:"1,keyasint"`
	Type string `cbor:"2,keyasint"`
}

type deviceList struct {
	Devices []device `cbor:"devices"`
}

type clientInfo struct {
	MachineIP string   `cbor:"1,keyasint,omitempty"`
	RemoteIP  string   `cbor:"2,keyasint,omitempty"`
	Devices   []device `cbor:"3,keyasint,omitempty"`
	Messages  []string `cbor:"4,keyasint,omitempty"`
	Roles     []string `cbor:"5,keyasint,omitempty"`
}

type adminChange struct {
	Fingerprint []byte   `cbor:"fp"`
	Messages    []string `cbor:"msg_types,omitempty"`
	Roles       []string `cbor:"roles,omitempty"`
}

type listed struct {
	Fingerprint []byte   `cbor:"1,keyasint"`
	Name        string   `cbor:"2,keyasint"`
	Status      int      `cbor:"3,keyasint"`
	Created     int64    `cbor:"4,keyasint"`
	Expires     int64    `cbor:"5,keyasint"`
	Updated     int64    `cbor:"6,keyasint"`
	MachineIP   string   `cbor:"7,keyasint"`
	RemoteIP    string   `cbor:"8,keyasint"`
	Devices     []device `cbor:"9,keyasint"`
	Advertised  []string `cbor:"10,keyasint"`
	Authorized  []string `cbor:"11,keyasint"`
	Roles       []string `cbor:"12,keyasint"`
	Online      bool     `cbor:"13,keyasint"`
	Requested   []string `cbor:"14,keyasint"`
}

var listMachines = frame{Target: target{Machine: "$system"}, Type: "admin/client/list"}
