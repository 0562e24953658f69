package protocol_test

import (
	"strings"
	"testing"

	"github.com/qmesh/qmesh/protocol"
)

var (
	pin      = "sha256:" + strings.Repeat("ab", 32)
	joinLink = "qmesh://SeCret@hub.example.com:4433?pin=" + pin
	joined   = protocol.Join{Broker: "hub.example.com:4433", Token: "SeCret", Pin: pin}

	// joins maps a text to what it means, or to nothing if it is refused.
	joins = map[string]protocol.Join{
		joinLink:                               joined,
		"\ufeff <" + joinLink + ">\r\n":        joined,
		joinLink[:50] + "\n  " + joinLink[50:]: joined,
		"QMESH://SeCret@HUB.example.com/?PIN=" + strings.ToUpper(pin): joined,
		"qmesh://a%40b:c@[2001:DB8::1]:7":                             {Broker: "[2001:db8::1]:7", Token: "a@b:c"},
		"hub":                                                         {Broker: "hub:4433"},
		"2001:db8::1":                                                 {Broker: "[2001:db8::1]:4433"},
		"[fe80::1%eth0]:9":                                            {Broker: "[fe80::1%eth0]:9"},

		joinLink + ".": joined, "`" + joinLink + "`.": joined, "“" + joinLink + "”": joined,
		"https://hub:4433/": {Broker: "hub:4433"}, "HTTP://Hub": {Broker: "hub:4433"}, "hub:7/": {Broker: "hub:7"},
		"https://hub": {Broker: "hub:443"}, "https://[::1]:7/login": {Broker: "[::1]:7"}, "hub.example.": {Broker: "hub.example.:4433"},

		"https://hub?pin=" + pin: {}, "https://": {}, "ftp://hub": {},
		"": {}, "hub:0": {}, "hub:65536": {}, "SeCret@hub": {}, "https://SeCret@hub": {}, "qmesh://SeCret@": {},
		"qmesh://SeCret@hub/path": {}, "qmesh://SeCret@hub?": {}, "qmesh://SeCret@hub?pim=" + pin: {},
		joinLink[:len(joinLink)-2]: {}, joinLink + "&pin=" + pin: {},
	}
)

func TestParseJoin(t *testing.T) {
	t.Parallel()
	for text, want := range joins {
		got, err := protocol.ParseJoin(text)
		if got != want || (err != nil) != (want == protocol.Join{}) || err != nil && strings.Contains(err.Error(), "SeCret") {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func FuzzJoin(f *testing.F) {
	for text := range joins {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		join, err := protocol.ParseJoin(text)
		if err != nil {
			return
		}
		if again, err := protocol.ParseJoin(join.Link()); err != nil || again != join {
			t.Fatalf("%q: %+v became %+v, %v", text, join, again, err)
		}
	})
}
