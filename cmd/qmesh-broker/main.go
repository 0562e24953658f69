// Qmesh-broker is the hub of a mesh.
package main

import (
	"context"
	"fmt"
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
	MoreUsage:  "\n  " + restoreUsage,
	EnvPrefix:  "QMESH_BROKER",
	Defaults:   broker.DefaultConfig,
	Reloadable: []string{"hostname", "roles", "provision_tokens", "web.oidc", "webhooks"},
	Open:       open,
}

func main() {
	if status, ran := restoreCommand(os.Args[1:]); ran {
		os.Exit(status)
	}
	os.Exit(program.Main(os.Args[1:]))
}

func open(ctx context.Context, config broker.Config, logger *slog.Logger, passed daemon.Passed) (daemon.Service[broker.Config], error) {
	if max(len(passed.UDP), len(passed.TCP), len(passed.Unix)) > 1 {
		return nil, fmt.Errorf("%w: the broker takes at most one each of UDP, TCP and Unix", daemon.ErrPassedSockets)
	}
	options := broker.Options{
		Logger: logger, Version: version.String(),
		Sockets: broker.Sockets{UDP: first(passed.UDP), TCP: first(passed.TCP), Admin: first(passed.Unix)},
	}
	if term.IsTerminal(int(os.Stderr.Fd())) {
		options.Terminal = os.Stderr
	}
	return broker.New(ctx, config, options)
}

func first[T any](sockets []T) (socket T) {
	if len(sockets) > 0 {
		socket = sockets[0]
	}
	return socket
}
