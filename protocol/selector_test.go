package protocol_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/protocol"
)

func TestSelectorsPickByLabels(t *testing.T) {
	paris, none := protocol.Labels{"site": "paris", "tier": "gold"}, protocol.Labels(nil)
	for _, c := range []struct {
		text           string
		labels, caller protocol.Labels
		want           bool
	}{
		{"site=paris", paris, none, true},
		{" Site = PARIS ,\ttier ", paris, none, true},
		{"site=par", paris, none, false},
		{"site=paris,tier=silver", paris, none, false},
		{"site!=lyon", paris, none, true},
		{"site!=lyon", none, none, true},
		{"site!=paris", paris, none, false},
		{"site", none, none, false},
		{"!site", none, paris, true},
		{"!site", paris, none, false},
		{"site=$site", paris, paris, true},
		{"site=$Tier", paris, paris, false},
		{"site!=$tier", paris, paris, true},
		{"site=$site", none, none, false},
		{"site!=$site", paris, none, false},
		{"site!=$site", none, none, false},
	} {
		selector, err := protocol.ParseSelector(c.text)
		if got := selector.Matches(c.labels, c.caller); err != nil || got != c.want {
			t.Errorf("%q on %v for %v: got %v, error %v", c.text, c.labels, c.caller, got, err)
		}
	}
}

func TestAMalformedSelectorNamesItsTerm(t *testing.T) {
	for _, term := range []string{"", "=", "site=", "=paris", "site==paris", "!site=paris", "!!site", "site!", "$site", "site=$", "site=$$a", "a b", "site=a$b", "site=\u212aiel"} {
		_, err := protocol.ParseSelector("tier," + term)
		if !errors.Is(err, protocol.InvalidRequest) || !strings.Contains(err.Error(), fmt.Sprintf("term %q", term)) {
			t.Errorf("%q gives: %v", term, err)
		}
	}
	for text, code := range map[string]protocol.Code{"": protocol.InvalidRequest, " ": protocol.InvalidRequest, strings.Repeat("a,", 32) + "a": protocol.TooLarge} {
		if _, err := protocol.ParseSelector(text); !errors.Is(err, code) {
			t.Errorf("%q gives: %v", text, err)
		}
	}
}

func FuzzASelectorHasOneSpelling(f *testing.F) {
	f.Add(" Site != $Tier, !old ,a=B")
	f.Fuzz(func(t *testing.T, text string) {
		selector, err := protocol.ParseSelector(text)
		if err != nil {
			return
		}
		if again, err := protocol.ParseSelector(string(selector)); err != nil || again != selector {
			t.Fatalf("%q reads as %q, and that as %q: %v", text, selector, again, err)
		}
	})
}

func TestLabelsAreKeptInLowerCase(t *testing.T) {
	if labels, err := (protocol.Labels{"Tier": "Gold", "site": "a"}).Normalize(); err != nil || labels.String() != "site=a,tier=gold" {
		t.Errorf("got %v, error %v", labels, err)
	}
	for _, wrong := range []protocol.Labels{{"site": ""}, {"": "a"}, {"a=b": "c"}, {"site": "a b"}, {"site": "$site"}, {"a": "1", "A": "2"}} {
		if _, err := wrong.Normalize(); !errors.Is(err, protocol.InvalidRequest) {
			t.Errorf("%v gives: %v", wrong, err)
		}
	}
}
