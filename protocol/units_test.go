package protocol_test

import (
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const refused = -1

var durations = map[string]time.Duration{
	"0": 0, "500ms": 500 * time.Millisecond, " 30 S ": 30 * time.Second, "1h 30m": 90 * time.Minute, "10m": 10 * time.Minute,
	"45d": 45 * 24 * time.Hour, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour, "36500d": 36500 * 24 * time.Hour,

	"": refused, "30": refused, "d": refused, "-1s": refused, "-1d": refused, "1d-1h": refused, "1d5": refused, "1w": refused,
	"1 5m": refused, "36501d": refused, "99999999999999999999d": refused,
}

var sizes = map[string]int{
	"0": 0, "4096": 4096, "10KiB": 10 << 10, " 10 mib ": 10 << 20, "10MB": 10_000_000, "1GiB": 1 << 30, "1023GiB": 1023 << 30,
	"1.5MiB": 3 << 19, ".5 GB": 500_000_000, "1.1KiB": 1126, "010KiB": 10 << 10, "512Mi": 512 << 20,

	"": refused, "10M": refused, "KiB": refused, "-1": refused, "1.5": refused, "1,5MiB": refused, "1.MiB": refused, "1024GiB": refused, "1 0KiB": refused,
	"99999999999999999999": refused,
}

func TestParseDuration(t *testing.T) {
	t.Parallel()
	for text, want := range durations {
		if got, err := protocol.ParseDuration(text); (err != nil) != (want == refused) || err == nil && time.Duration(got) != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func TestALongDurationRefusesWhatMayBeMonths(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]time.Duration{
		"1M": refused, "3 M": refused, "1.5M": refused, "1M12H": refused, "1mo": refused,
		"1m": time.Minute, "1H30M": 90 * time.Minute, "500MS": 500 * time.Millisecond, "30D": 720 * time.Hour,
	} {
		var got protocol.LongDuration
		if err := got.UnmarshalText([]byte(text)); (err != nil) != (want == refused) || err == nil && time.Duration(got) != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func TestParseSize(t *testing.T) {
	t.Parallel()
	for text, want := range sizes {
		if got, err := protocol.ParseSize(text); (err != nil) != (want == refused) || err == nil && int(got) != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func FuzzDuration(f *testing.F) {
	for text := range durations {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if span, err := protocol.ParseDuration(text); err == nil {
			if again, err := protocol.ParseDuration(span.String()); span < 0 || again != span {
				t.Fatalf("%q: %v became %v, %v", text, span, again, err)
			}
		}
	})
}

func FuzzSize(f *testing.F) {
	for text := range sizes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if size, err := protocol.ParseSize(text); err == nil {
			if again, err := protocol.ParseSize(size.String()); size < 0 || again != size {
				t.Fatalf("%q: %v became %v, %v", text, size, again, err)
			}
		}
	})
}
