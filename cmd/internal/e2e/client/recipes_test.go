package client_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func readSource(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../../../..", path))
	meshtest.Must(t, err)
	return string(text)
}

// codeBlocks returns those of one language on a page of the manual.
func codeBlocks(t *testing.T, page, language string) (blocks []string) {
	t.Helper()
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(readSource(t, "docs/"+page), -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no %s", page, language)
	}
	return blocks
}

func recipe(t *testing.T, socket, source, file string, program ...string) *exec.Cmd {
	t.Helper()
	path := filepath.Join(t.TempDir(), file)
	meshtest.Must(t, os.WriteFile(path, []byte(source), 0o600))
	command := exec.CommandContext(t.Context(), program[0], append(program[1:], path)...)
	command.Env, command.Stderr = append(os.Environ(), "QMESH_SOCKET="+socket), meshtest.NewLog(t, file)
	return command
}

// checkRecipe runs a call on the container socket, first with no printer and then with one.
func checkRecipe(t *testing.T, language string, program ...string) {
	t.Helper()
	mesh, socket := meshtest.New(t), filepath.Join(meshtest.Folder(t), "container.sock")
	shop := mesh.Join("shop", nil, func(c *sidecar.Config) { c.ContainerSocket = socket })
	meshtest.NewSocket(t, socket).Do("POST", "/v1/renew", "").Fails(protocol.NotAllowed)
	source := codeBlocks(t, "recipes.md", language)[0]
	if recipe(t, socket, source, "recipe."+language, program...).Run() == nil {
		t.Error("the recipe takes an error for an answer")
	}
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))
	output, err := recipe(t, socket, source, "recipe."+language, program...).Output()
	meshtest.Must(t, err)
	meshtest.Equal(t, "the output", strings.TrimSpace(string(output)), "hello")
}

func TestGoRecipe(t *testing.T) {
	t.Parallel()
	checkRecipe(t, "go", "go", "run")
}

func TestGoLogRecipe(t *testing.T) {
	t.Parallel()
	till := meshtest.New(t).Join("till-1", nil)
	output, err := recipe(t, till.Path, codeBlocks(t, "logs.md", "go")[0], "recipe.go", "go", "run").Output()
	meshtest.Must(t, err)
	meshtest.Equal(t, "the output", string(output), "till-1 receipt-7 {\"total\": 12.50}\n")
}
