package cli

import (
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestAnUndefinedRoleIsRefusedWithTheConfigToAdd(t *testing.T) {
	t.Parallel()
	hub := meshtest.NewBroker(t, "").Start()
	invite := []string{"admin", "invite", "shop-1", "--roles", "till,printer"}
	refused := hub.CLI(invite...)
	meshtest.Equal(t, "the exit status", refused.Status, 1)
	meshtest.Contains(t, refused.Stderr, `there is no role "till"`, "Leave roles out", "broker.yaml")
	script := hub.CLI("admin", "api-key", "create", "desk", "--roles", "helpdesk", "--out", filepath.Join(t.TempDir(), "desk.key"))
	meshtest.Contains(t, script.Stderr, "roles: [{name: helpdesk, submit: [admin/client/list]}]")

	hub.Configure(regexp.MustCompile(`roles: \[.*\]`).FindString(refused.Stderr))
	hub.Signal(syscall.SIGHUP)
	meshtest.Until(t, "it has reloaded", func() bool { return strings.Contains(hub.Log.String(), "reloaded the config") })
	meshtest.Equal(t, "the exit status with that config", hub.CLI(invite...).Status, 0)
	meshtest.Contains(t, hub.CLI("admin", "invite", "shop-2", "--roles", "till,helpdesk").Stderr, "it has: admin, printer, till", ": {name: helpdesk, submit: [")
}
