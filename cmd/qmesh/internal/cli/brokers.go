package cli

import (
	"context"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

func (c *cli) brokers() *cobra.Command {
	list := c.withJSON(c.command("list", "List the brokers, as the one that answers sees them", "  qmesh admin broker list", func(ctx context.Context, _ []string) error {
		all, err := api.Get[localapi.BrokerList](ctx, c.broker(), "/v1/admin/brokers")
		if err != nil {
			return err
		}
		return listing(c, all, all.Brokers, "There is no broker.", "ADDRESS STATE MACHINES VERSION STARTED ANSWERING", func(b localapi.Broker) []string {
			return []string{b.Address, string(b.State), strconv.Itoa(b.Machines), b.Version, when(b.StartedAt), yesNo(b.Self)}
		})
	}))
	return group("broker", "See the brokers of a cluster", list)
}
