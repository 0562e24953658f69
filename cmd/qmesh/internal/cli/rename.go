package cli

import (
	"context"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (c *cli) machineRename() *cobra.Command {
	return c.withJSON(c.command("rename MACHINE NAME", "Give a machine another name; it keeps its ID, roles, labels, logs and secrets",
		"  qmesh admin machine rename shop-1 paris-till", func(ctx context.Context, args []string) error {
			m, err := api.Send[localapi.Machine](ctx, c.broker(), http.MethodPut, api.Path(machineRoute+"/name", args[0]), &localapi.NameAssignment{Name: args[1]})
			switch {
			case err != nil && strings.HasPrefix(protocol.AsError(err).Message, "the admin API has no route"):
				return protocol.Errorf(protocol.InvalidState, "the broker is an older one, which cannot rename machines").WithHint("upgrade the broker")
			case err != nil:
				return err
			case c.json:
				return printJSON(c, m)
			case m.NextName == "":
				c.say("%s keeps its name.", m.Name)
			case m.Online:
				c.say("%s is renewing its certificate, and thereby becomes %s. Calls must then use the new name.", m.Name, m.NextName)
			default:
				c.say("%s is offline, and becomes %s when it is back. That name is held for it.", m.Name, m.NextName)
			}
			return nil
		}))
}
