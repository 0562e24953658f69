package protocol

import (
	"cmp"
	"strings"
)

// System is the machine name under which the broker itself takes and sends messages.
const System = "$system"

// Target names where a call goes: a machine, one of its devices, or any device of a type.
type Target struct {
	Machine    string `cbor:"1,keyasint,omitempty"`
	Device     string `cbor:"2,keyasint,omitempty"`
	DeviceType string `cbor:"3,keyasint,omitempty"`
}

// ParseTarget reads "shop-1", "shop-1:front" or "@printer". Its error is InvalidTarget.
func ParseTarget(text string) (Target, error) {
	var t Target
	var err error
	if deviceType, ok := strings.CutPrefix(text, "@"); ok {
		t.DeviceType, err = deviceType, CheckName("device type", deviceType)
	} else {
		machine, device, hasDevice := strings.Cut(text, ":")
		t.Machine, err = MachineName(machine)
		if hasDevice {
			t.Device, err = device, cmp.Or(err, CheckName("device name", device))
		}
	}
	if err != nil {
		return Target{}, Errorf(InvalidTarget, "invalid target: %v", err)
	}
	return t, nil
}

// Normalize checks a target from the wire, and returns it with the machine's name in lower case and without a device
// type that a device makes redundant.
func (t Target) Normalize() (Target, error) {
	switch {
	case t == Target{}:
		return t, Errorf(InvalidTarget, "invalid target: must specify machine, device, or type")
	case t.Device != "" && t.Machine == "":
		return t, Errorf(InvalidTarget, "invalid target: device requires machine")
	case max(len(t.Machine), len(t.Device), len(t.DeviceType)) > MaxNameLength:
		return t, Errorf(InvalidTarget, "invalid target: a name is longer than %d bytes", MaxNameLength)
	case t.Device != "":
		t.DeviceType = ""
	}
	t.Machine = strings.ToLower(t.Machine)
	return t, nil
}

// String returns the form that ParseTarget reads.
func (t Target) String() string {
	switch {
	case t.Device != "":
		return t.Machine + ":" + t.Device
	case t.DeviceType != "":
		return t.Machine + "@" + t.DeviceType
	}
	return t.Machine
}

// Topic names the set of routes on which calls to t depend. See RoutesChanged.
func (t Target) Topic() string {
	if t.Machine != "" {
		return t.Machine
	}
	return "@" + t.DeviceType
}
