package protocol

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func deviceLists() *rapid.Generator[[]Device] {
	text := rapid.SampledFrom([]string{"", "a", "b", strings.Repeat("c", 24), strings.Repeat("d", 300)})
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Device {
		return Device{Name: text.Draw(t, "name"), Type: text.Draw(t, "type"), Messages: append([]string(nil), rapid.SliceOfN(text, 0, 30).Draw(t, "messages")...)}
	}), 0, 30)
}

func TestADeviceChangeFitsOnlyTheListThatItWasMadeFor(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		list := func(name string) []Device { return deviceLists().Draw(t, name) }
		start, end := list("start"), list("end")
		before, now := slices.Concat(start, list("went"), end), slices.Concat(start, list("came"), end)
		change := must(Unmarshal[DeviceChange](Marshal(NewDeviceChange(before, now))))
		if got, err := change.Apply(before); err != nil || !reflect.DeepEqual(got, now) || len(change.Devices) > len(now)-len(start)-len(end) {
			t.Fatalf("%+v gives %v, and the error %v", change, got, err)
		}
		if _, err := change.Apply(append(before, Device{Name: "stray"})); !errors.Is(err, Conflict) {
			t.Fatalf("on another list the error is %v", err)
		}
		change.At, change.Drop = rapid.Int().Draw(t, "at"), rapid.Int().Draw(t, "drop")
		if got, err := change.Apply(before); err == nil && !reflect.DeepEqual(got, now) {
			t.Fatalf("%+v gives %v", change, got)
		}
		if encodedSize(now) != len(Marshal(now)) {
			t.Fatalf("it counts %d bytes of %d", encodedSize(now), len(Marshal(now)))
		}
	})
}
