// Qmesh is the command line of a mesh.
package main

import (
	"os"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }
