package cli

import (
	"context"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (c *cli) explain() *cobra.Command {
	var role string
	var where protocol.Selector
	command := c.withJSON(c.command("explain FROM TARGET MESSAGE", "Say whether a call is allowed, and which role or label decides",
		"  qmesh admin explain office shop-1 print\n  qmesh admin explain office @printer print",
		func(ctx context.Context, args []string) error {
			query := url.Values{"from": {args[0]}, "to": {args[1]}, "message": {args[2]}, "role": {role}}
			if where != "" {
				query.Set("where", string(where))
			}
			explanation, err := api.Get[localapi.Explanation](ctx, c.broker(), "/v1/admin/explain?"+query.Encode())
			switch {
			case err != nil:
				return err
			case c.json:
				return printJSON(c, explanation)
			}
			return c.print(yesNo(explanation.Allowed) + ": " + explanation.Reason)
		}))
	command.Flags().StringVar(&role, "role", "", "the `ROLE` that the call claims (default: the first that allows it)")
	whereFlag(command, &where, "as the call has it: only the machines")
	return command
}
