// Qmesh-broker is the hub of a mesh.
package main

import (
	"context"
	"log/slog"
	"os"

	"golang.org/x/term"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/daemon"
	"github.com/qmesh/qmesh/cmd/internal/version"
)

var program = daemon.Program[broker.Config]{
	Name:       "qmesh-broker",
	Summary:    "qmesh-broker is the hub of a mesh: it issues certificates, keeps the record of every machine, and carries calls.",
	EnvPrefix:  "QMESH_BROKER",
	Defaults:   broker.DefaultConfig,
	Reloadable: []string{"roles", "provision_tokens"},
	Open:       open,
}

func main() { os.Exit(program.Main(os.Args[1:])) }

func open(ctx context.Context, config broker.Config, logger *slog.Logger) (daemon.Service[broker.Config], error) {
	options := broker.Options{Logger: logger, Version: version.String()}
	if term.IsTerminal(int(os.Stderr.Fd())) {
		options.Terminal = os.Stderr
	}
	return broker.New(ctx, config, options)
}
