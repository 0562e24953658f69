// Package input tests the programs with what people type and paste, and with what other machines write to a terminal.
package input

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "saved")
	meshtest.Must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// check runs --check-config on a config, with these variables alone.
func check(t *testing.T, program, config string, env ...string) (good bool, output string) {
	t.Helper()
	command := exec.CommandContext(t.Context(), meshtest.Binary(t, program), "--check-config", "--config", save(t, config))
	command.Env = append([]string{}, env...)
	text, err := command.CombinedOutput()
	return err == nil, string(text)
}

func lacks(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Fatalf("want no %q in: %q", part, text)
		}
	}
}
