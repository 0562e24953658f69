package events

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAMachinesDeviceEventsAreRationed(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var r ration
		change := func(machine string, kind Type, devices int) (events []Event) {
			for i := range devices {
				events = append(events, Event{Type: kind, Data: Data{Machine: machine, MachineID: machine, Device: fmt.Sprint("d", i)}})
			}
			return events
		}
		raise := func(events []Event, want int) []Event {
			t.Helper()
			r.fit(events) // an attempt that met a conflict
			kept := r.fit(events)
			r.spend(events)
			if len(kept) != want {
				t.Fatalf("%d of %d events are kept, and %d should be", len(kept), len(events), want)
			}
			return kept
		}

		raise(change("depot", DeviceUnhealthy, maxPerChange), maxPerChange)
		sum := raise(change("depot", DeviceHealthy, 1000), 1)[0]
		if sum.Text != "depot reports 1000 of its devices as healthy again" || sum.Data != (Data{Machine: "depot", MachineID: "depot", Devices: 1000}) {
			t.Errorf("the summary is %+v", sum)
		}

		flap := change("shop", DeviceUnhealthy, 1)
		for range maxPerPeriod {
			if kept := raise(flap, 1); kept[0] != flap[0] {
				t.Fatalf("an ordinary event became %+v", kept[0])
			}
		}
		if last := raise(flap, 1)[0]; !strings.Contains(last.Text, "no more of these are sent for up to 10 minutes") {
			t.Errorf("the last one is %+v", last)
		}
		raise(flap, 0)
		raise(change("shop", MachineRevoked, 1), 1)
		raise(change("depot", DeviceUnhealthy, 5), 5)
		time.Sleep(period)
		raise(flap, 1)
	})
}
