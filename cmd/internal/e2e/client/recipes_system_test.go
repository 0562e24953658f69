//go:build system

package client_test

import (
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestCurlRecipe(t *testing.T) {
	t.Parallel()
	checkRecipe(t, "sh", "sh")
}

func TestNodeRecipe(t *testing.T) {
	t.Parallel()
	checkRecipe(t, "js", "node")
}

func TestPythonRecipes(t *testing.T) {
	t.Parallel()
	checkRecipe(t, "python", "python3")
	p := newPair(t)
	p.handle("front", echo)
	handler := recipe(t, p.shop.Path, strings.Join(codeBlocks(t, "recipes.md", "python"), ""), "handler.py", "python3")
	meshtest.Must(t, handler.Start())
	t.Cleanup(func() { _ = handler.Wait() }) // the test's context kills it
	p.awaitDevice("shouter", true)
	meshtest.Equal(t, "the answer", p.office.Call("@shouter/shout", "hello").OK().Body, "HELLO")
}
