package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/demo"
)

func (c *cli) demo() *cobra.Command {
	var once bool
	command := c.command("demo", "Run a broker, two sidecars and an app on this host, and make a call", "  qmesh demo\n  qmesh demo --once",
		func(ctx context.Context, _ []string) error { return demo.Run(ctx, c.out, once) })
	command.Flags().BoolVar(&once, "once", false, "exit after the call")
	return command
}
