package cli

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

const machineRoute = "/v1/admin/machines/{}"

func (c *cli) machine() *cobra.Command {
	command := group("machine", "List, approve and revoke machines",
		c.machineList(), c.machineShow(), c.machineApprove(), c.machineRoles(), c.machineRevoke(), c.machineRemove())
	command.Long = "A MACHINE is a name, an ID or a fingerprint."
	return command
}

func (c *cli) machineList() *cobra.Command {
	return c.withJSON(c.command("list", "List the machines", "  qmesh admin machine list", func(ctx context.Context, _ []string) error {
		machines, err := allPages(ctx, c.broker(), "/v1/admin/machines", url.Values{},
			func(page localapi.MachineList) ([]localapi.Machine, string) { return page.Machines, page.Next })
		if err != nil {
			return err
		}
		return listing(c, localapi.MachineList{Machines: machines}, machines,
			"There are no machines. On one, run: qmesh up BROKER; or make a join link with: qmesh admin token create",
			"NAME STATUS ONLINE ROLES ADDRESS EXPIRES ID", func(m localapi.Machine) []string {
				return []string{m.Name, standing(m), yesNo(m.Online), commas(m.Roles), m.RemoteIP, when(m.ExpiresAt), m.ID}
			})
	}))
}

func standing(m localapi.Machine) string {
	words := []string{m.Status}
	if m.AdminUntil != nil {
		words = append(words, "temporary-admin")
	}
	if m.Cloned {
		words = append(words, "cloned")
	}
	if m.DiskError != "" {
		words = append(words, "unwritable")
	}
	return commas(words)
}

func (c *cli) machineShow() *cobra.Command {
	return c.withJSON(c.command("show MACHINE", "Show one machine", "  qmesh admin machine show shop-1", func(ctx context.Context, args []string) error {
		m, err := api.Get[localapi.Machine](ctx, c.broker(), api.Path(machineRoute, args[0]))
		if err != nil {
			return err
		}
		if c.json {
			return printJSON(c, m)
		}
		rows := [][]string{
			{"Name", m.Name}, {"ID", m.ID}, {"Fingerprint", m.Fingerprint}, {"Keyring", m.Keyring}, {"Status", standing(m)}, {"Online", yesNo(m.Online)},
			{"Platform", m.Platform}, {"Model", m.Model}, {"Broker", m.Broker}, {"Transport", m.Transport}, {"Version", m.Version}, {"Roles", commas(m.Roles)}, {"Limited to", commas(m.Messages)},
			{"Own address", m.MachineIP}, {"Seen from", m.RemoteIP}, {"Enrolled", when(m.CreatedAt)}, {"Expires", when(m.ExpiresAt)},
		}
		if m.DiskError != "" {
			rows = append(rows, []string{"Disk", m.DiskError})
		}
		for _, device := range m.Devices {
			rows = append(rows, []string{"Device", device.Name + " (" + device.Type + "): " + strings.Join(device.Messages, ", ")})
		}
		return c.table(rows)
	}))
}

func (c *cli) machineApprove() *cobra.Command {
	var approval localapi.Approval
	var roles, messages []string
	command := c.withJSON(c.command("approve MACHINE", "Let a machine in", `  qmesh admin machine approve shop-1
  qmesh admin machine approve shop-1 --roles till,printer    # roles from the broker's config
  qmesh admin machine approve shop-1 --replace               # a rebuilt host takes its old name`,
		func(ctx context.Context, args []string) error {
			if roles != nil {
				approval.Roles = words(roles)
			}
			if messages != nil {
				approval.Messages = words(messages)
			}
			var own *ownMachine
			if approval.Replace {
				own = c.ownMachine(ctx)
			}
			heir := own.heir(ctx, args[0], approval)
			m, err := api.Send[localapi.Machine](ctx, c.broker(), http.MethodPost, api.Path(machineRoute+"/approve", args[0]), &approval)
			if err != nil && heir != nil && own.isRevoked(ctx) {
				m, err = *heir, nil
			}
			return c.reportMachine(m, err)
		}))
	flags := command.Flags()
	flags.StringArrayVar(&roles, "roles", nil, "its `ROLES`, with commas between (default: those that it has)")
	flags.StringArrayVar(&messages, "messages", nil, "the only message `TYPES` that it may handle; '' for no limit")
	flags.BoolVar(&approval.Replace, "replace", false, "take the name over from the machine that holds it, and revoke that one")
	return command
}

func (c *cli) machineRoles() *cobra.Command {
	return c.withJSON(c.command("roles MACHINE ROLE...", "Replace a machine's roles",
		"  qmesh admin machine roles shop-1 till printer    # roles from the broker's config\n  qmesh admin machine roles shop-1 ''              # take all away",
		func(ctx context.Context, args []string) error {
			roles := localapi.RoleAssignment{Roles: words(args[1:])}
			m, err := api.Send[localapi.Machine](ctx, c.broker(), http.MethodPut, api.Path(machineRoute+"/roles", args[0]), &roles)
			return c.reportMachine(m, err)
		}))
}

func (c *cli) machineRevoke() *cobra.Command {
	return c.withJSON(c.command("revoke MACHINE", "Shut a machine out for good", "  qmesh admin machine revoke shop-1",
		func(ctx context.Context, args []string) error {
			own := c.ownMachine(ctx)
			m, err := api.Send[localapi.Machine](ctx, c.broker(), http.MethodPost, api.Path(machineRoute+"/revoke", args[0]), &api.None{})
			if err != nil && own.is(args[0]) && own.isRevoked(ctx) {
				m, err = own.record(), nil
			}
			return c.reportMachine(m, err)
		}))
}

func (c *cli) machineRemove() *cobra.Command {
	return c.command("remove MACHINE", "Revoke a machine, and take it off the list", "  qmesh admin machine remove shop-1", func(ctx context.Context, args []string) error {
		own := c.ownMachine(ctx)
		if err := api.Delete(ctx, c.broker(), api.Path(machineRoute, args[0])); err != nil && (!own.is(args[0]) || !own.isRevoked(ctx)) {
			return err
		}
		c.say("%s is revoked and removed.", printable(args[0]))
		return nil
	})
}

func (c *cli) reportMachine(m localapi.Machine, err error) error {
	switch {
	case err != nil:
		return err
	case c.json:
		return printJSON(c, m)
	case len(m.Roles) > 0 && m.Status != "revoked":
		c.say("%s (%s) is %s, with the roles %s.", m.Name, m.Fingerprint, m.Status, strings.Join(m.Roles, ", "))
	default:
		c.say("%s (%s) is %s.", m.Name, m.Fingerprint, m.Status)
	}
	return nil
}
