package devices

import (
	"slices"
	"strings"

	"github.com/qmesh/qmesh/protocol"
)

// deviceSet is immutable, and in the order of the names. A change copies two flat lists and no more, so that its cost
// hardly depends on how many devices there are.
type deviceSet struct {
	sorted     []*device
	advertised []protocol.Device
}

func newDeviceSet(devices []*device) deviceSet {
	slices.SortFunc(devices, func(a, b *device) int { return strings.Compare(a.Name, b.Name) })
	set := deviceSet{sorted: devices}
	for _, d := range devices {
		set.advertised = append(set.advertised, d.advertised())
	}
	return set
}

// span returns where the device of a name stands, or would.
func (set deviceSet) span(name string) (from, to int) {
	at, found := slices.BinarySearchFunc(set.sorted, name, func(d *device, name string) int { return strings.Compare(d.Name, name) })
	if found {
		return at, at + 1
	}
	return at, at
}

// get returns nil if there is none.
func (set deviceSet) get(name string) *device {
	if from, to := set.span(name); from < to {
		return set.sorted[from]
	}
	return nil
}

// with returns TooLarge if the machine has no room for the device.
func (set deviceSet) with(d *device) (deviceSet, error) {
	from, to := set.span(d.Name)
	next := deviceSet{
		sorted:     slices.Concat(set.sorted[:from], []*device{d}, set.sorted[to:]),
		advertised: slices.Concat(set.advertised[:from], []protocol.Device{d.advertised()}, set.advertised[to:]),
	}
	return next, next.checkLimits()
}

func (set deviceSet) without(name string) deviceSet {
	from, to := set.span(name)
	return deviceSet{slices.Concat(set.sorted[:from], set.sorted[to:]), slices.Concat(set.advertised[:from], set.advertised[to:])}
}
