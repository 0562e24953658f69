package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/demo"
)

func (c *cli) demo() *cobra.Command {
	var once bool
	command := c.command("demo", "Run a mesh of two shops and an office on this host, and make calls", "  qmesh demo\n  qmesh demo --once",
		func(ctx context.Context, _ []string) error { return demo.Run(ctx, c.out, once) })
	command.Flags().BoolVar(&once, "once", false, "exit after the calls")
	return command
}
