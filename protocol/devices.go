package protocol

import (
	"hash/crc32"
	"slices"
)

// DeviceChange turns the list of devices that a link last sent into the next. It puts Devices in the place of the
// Drop entries from At on.
type DeviceChange struct {
	At      int      `cbor:"1,keyasint,omitempty"`
	Drop    int      `cbor:"2,keyasint,omitempty"`
	Devices []Device `cbor:"3,keyasint,omitempty"`
	// Sum is a checksum of the result. It shows a broker that started from another list, as after a restore.
	Sum uint32 `cbor:"4,keyasint"`
}

// NewDeviceChange returns the change from one list to another.
func NewDeviceChange(before, now []Device) DeviceChange {
	at, went, came := DiffDevices(before, now)
	return DeviceChange{At: at, Drop: len(went), Devices: came, Sum: sumDevices(now)}
}

// Apply returns the next list, or Conflict if the change was made for another.
func (c DeviceChange) Apply(before []Device) ([]Device, error) {
	if c.At >= 0 && c.Drop >= 0 && c.At <= len(before) && c.Drop <= len(before)-c.At {
		if now := slices.Concat(before[:c.At], c.Devices, before[c.At+c.Drop:]); sumDevices(now) == c.Sum {
			return now, nil
		}
	}
	return nil, Errorf(Conflict, "the broker has another list of the machine's devices").WithHint("send the whole list")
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
	return d.Name == other.Name && d.Type == other.Type && slices.Equal(d.Messages, other.Messages)
}

// sumDevices is the CRC-32 (IEEE) of each name, type and message type with a 0 behind it, and a 1 behind each device.
func sumDevices(devices []Device) (sum uint32) {
	const chunk = 2 << 10
	text := make([]byte, 0, 2*chunk)
	for i := range devices {
		text = append(append(append(append(text, devices[i].Name...), 0), devices[i].Type...), 0)
		for _, message := range devices[i].Messages {
			text = append(append(text, message...), 0)
		}
		if text = append(text, 1); len(text) >= chunk {
			sum, text = crc32.Update(sum, crc32.IEEETable, text), text[:0]
		}
	}
	return crc32.Update(sum, crc32.IEEETable, text)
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
