package contract

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestGoInstallGivesOnlyTheThreePrograms(t *testing.T) {
	t.Parallel()
	listing, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{if eq .Name "main"}}{{.ImportPath}}{{end}}`, module+"...").Output()
	meshtest.Must(t, err)
	programs := strings.Fields(strings.ReplaceAll(string(listing), module, ""))
	meshtest.Equal(t, "the main packages", strings.Join(programs, " "), "cmd/qmesh cmd/qmesh-broker cmd/qmesh-sidecar")
}
