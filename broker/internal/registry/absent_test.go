package registry

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

func TestAbsentDevicesAreBoundedInTimeAndCount(t *testing.T) {
	t.Parallel()
	now, printer := time.Now(), []protocol.Device{{Name: "front", Type: "printer", Served: true}}
	m := &Machine{}
	if m.noteAbsent(printer, now); m.Absent != nil {
		t.Errorf("a machine with no site keeps %v", m.Absent)
	}
	m.Labels = protocol.Labels{"site": "paris"}
	m.noteAbsent(printer, now)
	for i := range 2 * maxAbsent {
		m.noteAbsent([]protocol.Device{{Name: fmt.Sprint("s", i), Type: "scale", Served: true}}, now.Add(time.Second))
	}
	awaitsPrinter := func(at time.Time) bool {
		return slices.ContainsFunc(m.Awaited(at), func(d protocol.Device) bool { return d.Name == "front" })
	}
	if end := now.Add(absentMemory); len(m.Absent) != maxAbsent || !awaitsPrinter(end.Add(-time.Second)) || awaitsPrinter(end) {
		t.Errorf("it keeps %v", m.Absent)
	}
	if m.noteAbsent(nil, now.Add(2*absentMemory)); m.Absent != nil {
		t.Errorf("after their time it keeps %v", m.Absent)
	}
}
