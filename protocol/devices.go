package protocol

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

// DeviceChange turns the list of devices that a link last sent into the next. It puts Devices in the place of the
// Drop entries from At on.
type DeviceChange struct {
	At      int      `cbor:"1,keyasint,omitempty"`
	Drop    int      `cbor:"2,keyasint,omitempty"`
	Devices []Device `cbor:"3,keyasint,omitempty"`
	// Base stands for the list that it was made for. It shows a broker that has another, as after a restore.
	Base DeviceSum `cbor:"4,keyasint"`
}

// Apply returns the next list, or Conflict if the change was made for another than this one, which has that sum.
func (c DeviceChange) Apply(before []Device, sum DeviceSum) ([]Device, error) {
	if sum != c.Base || c.At < 0 || c.Drop < 0 || c.At > len(before) || c.Drop > len(before)-c.At {
		return nil, Errorf(Conflict, "the broker has another list of the machine's devices").WithHint("send the whole list")
	}
	return slices.Concat(before[:c.At], c.Devices, before[c.At+c.Drop:]), nil
}

// DeviceSum is a checksum of a list that a change can update without reading the rest. It adds up, for each device, the
// first 8 bytes of the SHA-256 of its encoding. That of no devices is 0.
type DeviceSum uint64

// After returns the sum once some devices have gone and others have come.
func (sum DeviceSum) After(went, came []Device) DeviceSum {
	of := func(d Device) DeviceSum {
		hash := sha256.Sum256(Marshal(d))
		return DeviceSum(binary.BigEndian.Uint64(hash[:]))
	}
	for _, d := range went {
		sum -= of(d)
	}
	for _, d := range came {
		sum += of(d)
	}
	return sum
}

// DiffDevices leaves out what two lists start and end with alike, and returns where the rest begins, and that of each.
func DiffDevices(before, now []Device) (at int, went, came []Device) {
	for at < min(len(before), len(now)) && before[at].same(&now[at]) {
		at++
	}
	went, came = before[at:], now[at:]
	for len(went) > 0 && len(came) > 0 && went[len(went)-1].same(&came[len(came)-1]) {
		went, came = went[:len(went)-1], came[:len(came)-1]
	}
	return at, went, came
}

// SameDevices reports whether two lists are equal.
func SameDevices(a, b []Device) bool {
	if len(a) != len(b) {
		return false
	}
	at, _, _ := DiffDevices(a, b)
	return at == len(a)
}

func (d *Device) same(other *Device) bool {
	a, b := d.Messages, other.Messages
	shared := len(a) == len(b) && len(a) > 0 && &a[0] == &b[0] // as is usual between one list and the next
	return d.Name == other.Name && d.Type == other.Type && d.Health == other.Health && d.Served == other.Served && (shared || slices.Equal(a, b))
}

// CheckDeviceLimits returns TooLarge if one machine may not have all these devices.
func CheckDeviceLimits(devices []Device) error {
	if len(devices) > MaxDevices {
		return Errorf(TooLarge, "a machine has at most %d devices", MaxDevices)
	}
	if encodedSize(devices) > maxDeviceListSize {
		return Errorf(TooLarge, "the names of a machine's devices and message types take at most %v", Size(maxDeviceListSize))
	}
	return nil
}

// encodedSize is len(Marshal(devices)), without the cost of that at each change of one device.
func encodedSize(devices []Device) int {
	size := headSize(len(devices))
	for i := range devices {
		d := &devices[i]
		size += 3 + headSize(len(d.Name)) + len(d.Name) + headSize(len(d.Type)) + len(d.Type) // the map, and two keys
		if len(d.Messages) > 0 {
			size += 1 + headSize(len(d.Messages))
		}
		if d.Health != Unchecked {
			size += 1 + headSize(int(d.Health))
		}
		if d.Served {
			size += 2
		}
		for _, message := range d.Messages {
			size += headSize(len(message)) + len(message)
		}
	}
	return size
}

// headSize is what CBOR takes to say a length (RFC 8949, section 3).
func headSize(length int) int {
	switch {
	case length < 24:
		return 1
	case length < 1<<8:
		return 2
	case length < 1<<16:
		return 3
	}
	return 5
}
