package dial

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func TestArrangeGivesEveryOrderThatItShould(t *testing.T) {
	for _, c := range []struct {
		from string
		why  Departure
		want string
	}{
		{"b", Staying, "bac bca"},
		{"b", Lost, "acb cab"},
		{"b", Leaving, "acb cab"},
		{"b", Full, "ac ca"},
		{"gone", Staying, "abc acb bac bca cab cba"},
	} {
		choices, orders := []string{"a", "b", "c"}, make(map[string]bool)
		for range 500 {
			orders[strings.Join(arrange(choices, c.from, c.why), "")] = true
		}
		if got := strings.Join(slices.Sorted(maps.Keys(orders)), " "); got != c.want || !slices.IsSorted(choices) {
			t.Errorf("%+v: got %q, and the choices are now %q", c, got, choices)
		}
	}
}

func TestInterleaveAlternatesFamiliesAndKeepsTheirOrder(t *testing.T) {
	parse := func(letters string) (addresses []netip.AddrPort) { // capitals are IPv6
		for _, letter := range letters {
			ip := netip.IPv4Unspecified()
			if letter < 'a' {
				ip = netip.IPv6Loopback()
			}
			addresses = append(addresses, netip.AddrPortFrom(ip, uint16(letter)))
		}
		return addresses
	}
	for given, want := range map[string]string{"": "", "abc": "abc", "ABab": "AaBb", "abcA": "aAbc", "abcdAB": "aAbBcd"} {
		if got := interleave(parse(given)); !slices.Equal(got, parse(want)) {
			t.Errorf("%q: got %v, want %q", given, got, want)
		}
	}
}
