package protocol

import (
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func deviceLists() *rapid.Generator[[]Device] {
	text := rapid.SampledFrom([]string{"", "a", "b", strings.Repeat("c", 24), strings.Repeat("d", 300)})
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Device {
		return Device{
			Name: text.Draw(t, "name"), Type: text.Draw(t, "type"), Messages: append([]string(nil), rapid.SliceOfN(text, 0, 30).Draw(t, "messages")...),
			Served: rapid.Bool().Draw(t, "served"),
		}
	}), 0, 30)
}

func TestADeviceChangeFitsOnlyTheListThatItWasMadeFor(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		list := func(name string) []Device { return deviceLists().Draw(t, name) }
		start, end := list("start"), list("end")
		before, now := slices.Concat(start, list("went"), end), slices.Concat(start, list("came"), end)
		sum := func(list []Device) DeviceSum { return DeviceSum(0).After(nil, list) }
		at, went, came := DiffDevices(before, now)
		change := must(Unmarshal[DeviceChange](Marshal(DeviceChange{At: at, Drop: len(went), Devices: came, Base: sum(before)})))
		if got, err := change.Apply(before, sum(before)); err != nil || !reflect.DeepEqual(got, now) || len(came) > len(now)-len(start)-len(end) {
			t.Fatalf("%+v gives %v, and the error %v", change, got, err)
		}
		if got := sum(before).After(went, came); got != sum(now) {
			t.Fatalf("the sum is %d, and not %d", got, sum(now))
		}
		other := append(slices.Clone(before), Device{Name: "stray"})
		if _, err := change.Apply(other, sum(other)); !errors.Is(err, Conflict) {
			t.Fatalf("on another list the error is %v", err)
		}
		for _, span := range [][2]int{{-1, 1}, {0, -1}, {len(before), 1}, {1, math.MaxInt}, {math.MaxInt, math.MaxInt}} {
			change.At, change.Drop = span[0], span[1]
			if _, err := change.Apply(before, sum(before)); !errors.Is(err, Conflict) {
				t.Fatalf("for the span %v the error is %v", span, err)
			}
		}
		if encodedSize(now) != len(Marshal(now)) {
			t.Fatalf("it counts %d bytes of %d", encodedSize(now), len(Marshal(now)))
		}
	})
}
