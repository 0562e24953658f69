package cli

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

func TestFindingTheAdminAPI(t *testing.T) {
	dir := t.TempDir()
	hub, sidecar, login := filepath.Join(dir, "hub"), filepath.Join(dir, "sidecar"), filepath.Join(dir, "login")
	t.Setenv("QMESH_OPERATOR_FILE", login)
	_, err := api.Get[api.None](t.Context(), findAdminAPI(hub, sidecar), "/v1/admin/machines")
	if failure, ok := errors.AsType[*localapi.Error](err); !ok || !strings.Contains(failure.Hint, "qmesh login URL") {
		t.Errorf("with no way in: got %v, want a hint to log in", err)
	}
	for _, step := range []struct{ file, want string }{{sidecar, sidecar}, {login, "https://hub.invalid"}, {hub, hub}} {
		if err := os.WriteFile(step.file, []byte(`{"url":"https://hub.invalid"}`), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := findAdminAPI(hub, sidecar).Socket; got != step.want {
			t.Errorf("once %s exists: got %s, want %s", step.file, got, step.want)
		}
	}
}
