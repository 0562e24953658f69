package cli

import (
	"context"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// selectorFlag is the value of --where. One that is empty is wrong usage, and never means every machine. Given twice,
// both must hold.
type selectorFlag struct{ where *protocol.Selector }

func (f selectorFlag) String() string { return string(*f.where) }
func (f selectorFlag) Type() string   { return "string" }

func (f selectorFlag) Set(text string) error {
	next, err := protocol.ParseSelector(text)
	if err == nil && *f.where != "" {
		next, err = protocol.ParseSelector(string(*f.where + "," + next))
	}
	*f.where = next
	return err
}

func whereFlag(command *cobra.Command, where *protocol.Selector, what string) {
	command.Flags().Var(selectorFlag{where}, "where", what+" whose labels match a `SELECTOR`, such as site=paris")
}

// checkSelectors keeps a selector from a sidecar that would ignore it, and so match everything.
func checkSelectors(ctx context.Context, sidecar *api.Client, used bool) error {
	if !used {
		return nil
	}
	status, err := api.Get[localapi.Status](ctx, sidecar, "/v1/status")
	if err == nil && !status.Selectors {
		return errNoSelectors("sidecar")
	}
	return err
}

func errNoSelectors(daemon string) error {
	return protocol.Errorf(protocol.InvalidState, "the %s knows no selectors", daemon).WithHint("upgrade it; nothing was sent or changed")
}

// machinesWhere lists machines, and makes sure that the broker has applied the selector to every page.
func (c *cli) machinesWhere(ctx context.Context, where protocol.Selector, query url.Values) ([]localapi.Machine, error) {
	if where != "" {
		query.Set("where", string(where))
	}
	applied := true
	machines, err := allPages(ctx, c.broker(), "/v1/admin/machines", query, func(page localapi.MachineList) ([]localapi.Machine, string) {
		applied = applied && page.Where == where
		return page.Machines, page.Next
	})
	if err == nil && !applied {
		return nil, errNoSelectors("broker")
	}
	return machines, err
}
