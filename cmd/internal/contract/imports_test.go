package contract

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const module = "github.com/qmesh/qmesh/"

// importRules say what a package may not link, also by way of others. A path that ends in "/" covers all below it too.
var importRules = []struct {
	packages  string
	forbidden []string
}{
	{"protocol/", []string{module + "localapi/", module + "sidecar/", module + "broker/", module + "cmd/"}},
	{"localapi/", []string{module + "sidecar/", module + "broker/", module + "cmd/"}},
	{"sidecar/", []string{module + "broker/", module + "cmd/"}},
	{"broker/", []string{module + "sidecar/", module + "cmd/"}},
	{"protocol", []string{"github.com/quic-go/", "go.etcd.io/", "net/http"}},
	{"localapi", []string{"github.com/quic-go/", "go.etcd.io/"}},
	{"cmd/qmesh-broker", []string{module + "sidecar/", "testing"}},
	{"cmd/qmesh-sidecar", brokerOnly},
	{"cmd/qmesh", brokerOnly},
	// The identity is handed a function that carries its messages, and a call is handed a Path.
	{"sidecar/internal/identity", []string{module + "protocol/link", "github.com/quic-go/"}},
	{"sidecar/internal/calls", []string{rooms + "uplink", rooms + "dial", rooms + "identity"}},
	// Neither knows who is at the other end of a link.
	{"sidecar/internal/session", []string{rooms + "identity", rooms + "state"}},
	{"sidecar/internal/dial", []string{rooms + "identity", rooms + "state"}},
	{"sidecar/internal/uplink", []string{rooms + "devices", rooms + "apps"}},
}

var brokerOnly = []string{module + "broker/", "go.etcd.io/etcd/", "github.com/coreos/go-oidc/", "golang.org/x/oauth2/", "testing"}

func covers(pattern, path string) bool {
	return path == pattern || strings.HasSuffix(pattern, "/") && strings.HasPrefix(path+"/", pattern)
}

func TestImportsRunOneWay(t *testing.T) {
	t.Parallel()
	listing, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, module+"...").Output()
	meshtest.Must(t, err)
	for _, rule := range importRules {
		applied := false
		for line := range strings.Lines(string(listing)) {
			paths := strings.Fields(line)
			if !covers(module+rule.packages, paths[0]) {
				continue
			}
			applied = true
			for _, linked := range paths[1:] {
				if slices.ContainsFunc(rule.forbidden, func(pattern string) bool { return covers(pattern, linked) }) {
					t.Errorf("%s links %s", paths[0], linked)
				}
			}
		}
		meshtest.Equal(t, "the rule for "+rule.packages+" names a package", applied, true)
	}
}
