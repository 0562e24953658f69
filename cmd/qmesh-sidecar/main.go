// Qmesh-sidecar joins a machine to a mesh.
package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/qmesh/qmesh/cmd/internal/daemon"
	"github.com/qmesh/qmesh/cmd/internal/version"
	"github.com/qmesh/qmesh/sidecar"
)

var program = daemon.Program[sidecar.Config]{
	Name:       "qmesh-sidecar",
	Summary:    "qmesh-sidecar joins this machine to a mesh, and serves the socket through which local apps make and handle calls.",
	EnvPrefix:  "QMESH_SIDECAR",
	Defaults:   sidecar.DefaultConfig,
	Reloadable: []string{"devices", "forwards", "apps", "broker", "provision_token", "auth_token", "ca_pin"},
	Open:       open,
}

func main() { os.Exit(program.Main(os.Args[1:])) }

func open(ctx context.Context, config sidecar.Config, logger *slog.Logger, passed daemon.Passed) (daemon.Service[sidecar.Config], error) {
	if len(passed.TCP)+len(passed.UDP) > 0 {
		return nil, fmt.Errorf("%w: the sidecar takes only Unix sockets, since it must know its peers", daemon.ErrPassedSockets)
	}
	return sidecar.New(ctx, config, sidecar.Options{Logger: logger, Version: version.String(), Sockets: passed.Unix})
}
