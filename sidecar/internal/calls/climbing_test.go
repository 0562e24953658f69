package calls

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/protocol"
)

func TestPathsThatStayBehindThePrefixPass(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"", "/", "?../..", "/a..b", "/..a", "/a..", "/./a", "/.well-known", "//a", "/100%", "/%2e", "/a%2Fb", "/größe", "/\xff"} {
		if err := checkPath(path); err != nil {
			t.Errorf("%q: %v", path, err)
		}
	}
}

// Only another machine can send these, which would run on into the prefix's last segment or the host.
func TestAPathMustStartWithASlash(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"-admin", "*", "http://app/admin", "%2fa"} {
		if err := checkPath(path); !errors.Is(err, protocol.InvalidRequest) {
			t.Errorf("%q: got %v", path, err)
		}
	}
}

func TestNoMixOfEscapesHidesAClimb(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	dot := func() string { return pick(".", ".", "\uff0e", "\u2024", "\xc0\xae", "%u002E") }
	slash := func() string { return pick("/", `\`, "\uff0f", "\xc0\xaf") }
	for range 500 {
		path := slash() + dot() + dot() + pick("", ";a", "\x00") + pick("", slash()+"x")
		for range random.IntN(10) {
			var escaped strings.Builder
			for _, c := range []byte(path) {
				if c >= 0x80 || c == '%' || random.IntN(4) == 0 {
					fmt.Fprintf(&escaped, pick("%%%02x", "%%%02X"), c)
				} else {
					escaped.WriteByte(c)
				}
			}
			path = escaped.String()
		}
		if err := checkPath("/a" + path); !errors.Is(err, protocol.InvalidRequest) {
			t.Fatalf("%.300q: got %v", path, err)
		}
	}
}
