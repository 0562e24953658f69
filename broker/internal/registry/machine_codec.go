package registry

import (
	"bytes"
	"encoding/binary"

	"github.com/fxamacker/cbor/v2"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/flat"
)

// A machine's record holds its devices, where brokers of every release look for them, and is written at each change of
// one. Reflection over the whole list would make that cost grow with its length. So the list stands first in the map and
// is written by hand, and a reader decodes only the entries that it does not have. Any CBOR decoder reads the result.

// The heads of RFC 8949, section 3, whose count follows in one byte or in two.
const (
	smallMap   = 0xa0
	mapOf8     = 0xb8
	arrayOf16  = 0x99
	devicesKey = 23 // as in Machine
	// listStart is the size of the map's head, the key and the array's head.
	listStart = 6
)

// withoutDevices encodes all else.
func (m *Machine) withoutDevices() []byte {
	rest := *m
	rest.Devices = nil
	return store.Put("", &rest).Value
}

func encodeMachine(m *Machine) []byte {
	const usualDevice = 40
	rest := m.withoutDevices()
	if len(m.Devices) == 0 {
		return rest
	}
	fields, rest := rest[0]-smallMap, rest[1:]
	if fields == mapOf8-smallMap {
		fields, rest = rest[0], rest[1:]
	}
	out := append(make([]byte, 0, listStart+usualDevice*len(m.Devices)+len(rest)), mapOf8, fields+1, devicesKey, arrayOf16)
	out = binary.BigEndian.AppendUint16(out, uint16(len(m.Devices)))
	for i := range m.Devices {
		out = appendDevice(out, &m.Devices[i])
	}
	return append(out, rest...)
}

func appendDevice(out []byte, d *protocol.Device) []byte {
	const smallArray, smallest = 0x80, 24
	w := flat.Begin(out)
	w.Key(1).String(d.Name)
	w.Key(2).String(d.Type)
	switch count := len(d.Messages); {
	case count >= smallest:
		w.Out = binary.BigEndian.AppendUint16(append(w.Key(9).Out, arrayOf16), uint16(count))
	case count > 0:
		w.Out = append(w.Key(9).Out, smallArray|byte(count))
	}
	for _, message := range d.Messages {
		w.String(message)
	}
	w.Uint(10, uint64(d.Health))
	w.Bool(11, d.Served)
	return w.Out
}

// decodeMachine takes from known the devices that have not changed. That works best if both are in the order of their names.
func decodeMachine(value []byte, known []protocol.Device) (m Machine, err error) {
	if len(value) < listStart || value[0] != mapOf8 || value[2] != devicesKey || value[3] != arrayOf16 {
		return protocol.Unmarshal[Machine](value)
	}
	devices, rest := make([]protocol.Device, binary.BigEndian.Uint16(value[4:])), value[listStart:]
	var encoded []byte
	for i := range devices {
		if len(known) > 0 {
			if encoded = appendDevice(encoded[:0], &known[0]); bytes.HasPrefix(rest, encoded) {
				devices[i], known, rest = known[0], known[1:], rest[len(encoded):]
				continue
			}
		}
		if rest, err = cbor.UnmarshalFirst(rest, &devices[i]); err != nil {
			return m, err
		}
		for len(known) > 0 && known[0].Name <= devices[i].Name {
			known = known[1:]
		}
	}
	m, err = protocol.Unmarshal[Machine](append([]byte{mapOf8, value[1] - 1}, rest...))
	m.Devices = devices
	return m, err
}

// written is a record with its encoding.
type written struct {
	machine *Machine
	value   []byte
}

// decode is decodeMachine, which need not even look at the devices if the value is this one.
func (w written) decode(value []byte, known []protocol.Device) (Machine, error) {
	if w.machine == nil || !bytes.Equal(value, w.value) {
		return decodeMachine(value, known)
	}
	m, err := protocol.Unmarshal[Machine](w.machine.withoutDevices()) // its times as every other broker reads them
	m.Devices = w.machine.Devices
	return m, err
}
