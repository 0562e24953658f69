package registry

import (
	"slices"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// absentMemory outlasts a long weekend with a dead app, and yet lets a shop give up a device for good.
	absentMemory = 7 * 24 * time.Hour
	// A record holds this many absent devices, of this size in all.
	maxAbsent     = 64
	maxAbsentSize = 32 << 10
)

// AbsentDevice is a served device whose app has ended. It is never listed and takes no calls, but it keeps those of its site
// from going elsewhere.
type AbsentDevice struct {
	Device protocol.Device `cbor:"1,keyasint"`
	Until  time.Time       `cbor:"2,keyasint"`
}

// Awaited returns the absent devices that still count.
func (m *Machine) Awaited(now time.Time) (devices []protocol.Device) {
	for _, absent := range m.Absent {
		if now.Before(absent.Until) && m.Labels.Site() != "" {
			devices = append(devices, absent.Device)
		}
	}
	return devices
}

// remembered returns the absent devices of a machine of the fleet, also those that clean-up has yet to drop.
func (m *Machine) remembered() (devices []protocol.Device) {
	if m.Belongs() {
		for _, absent := range m.Absent {
			devices = append(devices, absent.Device)
		}
	}
	return devices
}

// noteAbsent brings Absent up to date, given the devices that the machine had before.
func (m *Machine) noteAbsent(before []protocol.Device, now time.Time) {
	if m.Labels.Site() == "" {
		m.Absent = nil
		return
	}
	_, went, came := protocol.DiffDevices(before, m.Devices)
	here := make(map[string]bool, len(came))
	for _, device := range came {
		here[device.Name] = true
	}
	var all []AbsentDevice
	for _, d := range went {
		if d.Served {
			all = append(all, AbsentDevice{protocol.Device{Name: d.Name, Type: d.Type, Messages: d.Messages}, now.Add(absentMemory)})
		}
	}
	m.Absent = boundAbsent(slices.DeleteFunc(append(all, m.Absent...), func(a AbsentDevice) bool { return here[a.Device.Name] || !now.Before(a.Until) }))
}

// boundAbsent keeps the latest of each type before any other, so that an app which takes a new name at each start does not
// push the printer out.
func boundAbsent(all []AbsentDevice) (kept []AbsentDevice) {
	slices.SortStableFunc(all, func(a, b AbsentDevice) int { return b.Until.Compare(a.Until) })
	var first, others []AbsentDevice
	seen := make(map[string]bool)
	for _, absent := range all {
		if seen[absent.Device.Type] {
			others = append(others, absent)
		} else {
			first, seen[absent.Device.Type] = append(first, absent), true
		}
	}
	room := maxAbsentSize
	for _, absent := range append(first, others...) {
		if len(kept) == maxAbsent {
			break
		}
		if size := len(protocol.Marshal(absent.Device)); size <= room {
			kept, room = append(kept, absent), room-size
		}
	}
	return kept
}
