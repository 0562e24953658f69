package registry

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// The plain codec is that of earlier releases, which may share the store.
func TestARecordReadsTheSameWithEitherCodec(t *testing.T) {
	t.Parallel()
	text := rapid.SampledFrom([]string{"", "a", "b", strings.Repeat("c", 24), strings.Repeat("d", 300)})
	lists := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) protocol.Device {
		return protocol.Device{
			Name: text.Draw(t, "name"), Type: text.Draw(t, "type"), Messages: rapid.SliceOfN(text, 0, 30).Draw(t, "messages"),
			Served: rapid.Bool().Draw(t, "served"),
		}
	}), 0, 30)
	rapid.Check(t, func(t *rapid.T) {
		m := &Machine{ID: "id", Name: "shop", CreatedAt: time.Unix(1, 5), Devices: lists.Draw(t, "devices")}
		for _, value := range reflect.ValueOf(m).Elem().Fields() { // so that the map has from a few fields to over 23
			if value.Kind() == reflect.String && rapid.IntRange(0, 9).Draw(t, "text") > 0 {
				value.SetString("text")
			} else if value.Kind() == reflect.Bool {
				value.SetBool(rapid.IntRange(0, 9).Draw(t, "flag") > 0)
			}
		}
		want, _ := protocol.Unmarshal[Machine](store.Put("", m).Value)
		kept := rapid.IntRange(0, len(want.Devices)).Draw(t, "kept")
		other, _ := protocol.Unmarshal[[]protocol.Device](protocol.Marshal(lists.Draw(t, "other")))
		known := append(want.Devices[:kept:kept], other...)
		for _, value := range [][]byte{store.Put("", m).Value, encodeMachine(m)} {
			plain, plainErr := protocol.Unmarshal[Machine](value)
			quick, quickErr := decodeMachine(value, known)
			if plainErr != nil || quickErr != nil || !reflect.DeepEqual(plain, want) || !reflect.DeepEqual(quick, want) {
				t.Fatalf("want %+v; got %+v (%v) and %+v (%v)", want, plain, plainErr, quick, quickErr)
			}
		}
	})
}
