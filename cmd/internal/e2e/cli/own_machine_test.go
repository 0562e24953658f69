package cli

import (
	"encoding/json"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/sidecar"
)

func TestAMachineShutsItselfOutThroughItsOwnSidecar(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"quic", "tcp"} {
		mesh := meshtest.New(t)
		join := func(name string, roles ...string) *meshtest.Machine {
			return mesh.Join(name, roles, func(c *sidecar.Config) { c.Transport = transport })
		}
		succeeds := func(m *meshtest.Machine, says string, args ...string) meshtest.Result {
			t.Helper()
			args = append([]string{"admin", "machine"}, args...)
			got := m.CLI(args...)
			meshtest.Equal(t, "the exit status after "+got.Stderr, got.Status, 0)
			meshtest.Contains(t, got.Stderr, says)
			meshtest.Equal(t, "the exit status of a repeat", m.CLI(args...).Status, 1)
			return got
		}
		succeeds(join("one", "admin"), "ONE is revoked and removed", "remove", "ONE")
		meshtest.Equal(t, "the machines", len(mesh.Machines()), 0)

		two := join("two", "admin")
		succeeds(two, "is revoked", "revoke", two.Status().Fingerprint)

		three := join("three", "admin")
		id := three.Status().ID
		var shown localapi.Machine
		meshtest.Must(t, json.Unmarshal([]byte(succeeds(three, "", "revoke", id, "--json").Stdout), &shown))
		meshtest.Equal(t, "the record", []string{shown.ID, shown.Name, shown.Status}, []string{id, "three", "revoked"})

		four, heir := join("four", "admin"), mesh.Pending("four")
		succeeds(four, "is approved", "approve", heir.Status().ID, "--replace")
		heir.Reaches(localapi.Connected)

		meshtest.Equal(t, "the exit status without the right", join("five").CLI("admin", "machine", "remove", "five").Status, 1)
	}
}
