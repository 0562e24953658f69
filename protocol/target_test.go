package protocol_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/protocol"
)

// targets maps a text to what it means, or to nothing if it is refused.
var targets = map[string]protocol.Target{
	"shop-1":       {Machine: "shop-1"},
	"Shop-1:Front": {Machine: "shop-1", Device: "Front"},
	"@Label_2.x":   {DeviceType: "Label_2.x"},

	"": {}, "@": {}, ":front": {}, "shop:": {}, "a:b:c": {}, "shop@printer": {}, "$system": {}, "-shop": {}, "..": {},
	"a b": {}, "a/b": {}, "caf\u00e9": {}, "\u212a": {}, strings.Repeat("a", 65): {},
}

func TestParseTarget(t *testing.T) {
	t.Parallel()
	for text, want := range targets {
		if got, err := protocol.ParseTarget(text); got != want || errors.Is(err, protocol.InvalidTarget) != (want == protocol.Target{}) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func FuzzTarget(f *testing.F) {
	for text := range targets {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		target, err := protocol.ParseTarget(text)
		if err != nil {
			return
		}
		normal, err := target.Normalize()
		if err != nil || normal != target || !strings.EqualFold(target.String(), text) || target.Machine == protocol.System {
			t.Fatalf("%q: got %+v, then %+v, %v", text, target, normal, err)
		}
	})
}
