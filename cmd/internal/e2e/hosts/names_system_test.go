//go:build system

package hosts

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

// onHost makes a daemon run on a host of this name, with no name in its config.
func onHost(t *testing.T, p *meshtest.Process, name string) *meshtest.Process {
	t.Helper()
	config, err := os.ReadFile(p.ConfigFile())
	meshtest.Must(t, err)
	meshtest.Must(t, os.WriteFile(p.ConfigFile(), regexp.MustCompile(`(?m)^(host)?name:.*`).ReplaceAll(config, nil), 0o600))
	p.Wrapper = []string{"unshare", "--uts", "sh", "-c", `printf %s "$0" >/proc/sys/kernel/hostname && exec "$@"`, name}
	return p
}

func TestAHostsNameNeverKeepsADaemonFromStarting(t *testing.T) {
	t.Parallel()
	broker := onHost(t, meshtest.NewBroker(t, ""), "zentrale-büro").Start()
	meshtest.Until(t, "the broker asks for a hostname", func() bool { return strings.Contains(broker.Log.String(), "hostname: it is not set") })
	meshtest.Contains(t, broker.CLI("admin", "token", "create").Stdout, broker.Address)

	till := meshtest.NewSidecar(t, "unused", broker.Address, "")
	for _, name := range []string{"kasse-büro", "_till"} {
		status := onHost(t, till, name).Start().Status()
		meshtest.Equal(t, "the state", status.State, localapi.Unenrolled)
		meshtest.Contains(t, status.LastError, name, "set name")
		meshtest.Contains(t, till.CLI("up", broker.Address).Stderr, name, "set name")
		meshtest.Contains(t, till.CLI("doctor").Stdout, name, "set name")
		till.Kill()
	}

	onHost(t, till, "Till").Start().Reaches(localapi.Pending)
	broker.Approve("till")
	for _, name := range []string{"kasse-büro", "other"} {
		till.Kill()
		before := len(till.Log.String())
		onHost(t, till, name).Start().Reaches(localapi.Connected)
		meshtest.Equal(t, "the name", till.Status().Name, "till")
		meshtest.Equal(t, "the log speaks of the host's name", strings.Contains(till.Log.String()[before:], name), false)
	}
}
