package cli

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const machineRoute = "/v1/admin/machines/{}"

func (c *cli) machine() *cobra.Command {
	command := group("machine", "List, approve, label, rename and revoke machines",
		c.machineList(), c.machineShow(), c.machineApprove(), c.machineRoles(), c.machineLabel(), c.machineRename(),
		c.machineRevoke(), c.watchingTokens(c.machineRemove()))
	command.Long = "A MACHINE is a name, an ID or a fingerprint. A change to several machines shows their count and asks, unless --yes."
	return command
}

func (c *cli) machineList() *cobra.Command {
	var where protocol.Selector
	var online, offline bool
	command := c.withJSON(c.command("list [MACHINE...]", "List the machines", `  qmesh admin machine list
  qmesh admin machine list --where site=paris
  qmesh admin machine list --offline`, func(ctx context.Context, names []string) error {
		machines, err := c.machinesWhere(ctx, where, url.Values{})
		if err != nil {
			return err
		}
		names = words(names)
		empty := "There are no machines. On one, run: qmesh up BROKER; or make a join link with: qmesh admin token create"
		if where != "" || online || offline || len(names) > 0 {
			empty = "No machine matches."
		}
		machines = slices.DeleteFunc(machines, func(m localapi.Machine) bool {
			isIt := func(name string) bool {
				return strings.EqualFold(name, m.Name) || name == m.ID || name == m.Fingerprint
			}
			return online && !m.Online || offline && m.Online || len(names) > 0 && !slices.ContainsFunc(names, isIt)
		})
		return listing(c, localapi.MachineList{Machines: machines, Where: where}, machines, empty,
			"NAME STATUS ONLINE ROLES ADDRESS EXPIRES ID LAST-SEEN VERSION LABELS", func(m localapi.Machine) []string {
				return []string{m.Name, standing(m), yesNo(m.Online), commas(m.Roles), m.RemoteIP, when(m.ExpiresAt), m.ID, lastSeen(m), m.Version, m.Labels.String()}
			})
	}))
	whereFlag(command, &where, "only those")
	command.Flags().BoolVar(&online, "online", false, "only those that are online")
	command.Flags().BoolVar(&offline, "offline", false, "only those that are offline")
	command.MarkFlagsMutuallyExclusive("online", "offline")
	return command
}

// lastSeen is empty if an older broker answers, which does not know.
func lastSeen(m localapi.Machine) string {
	switch {
	case m.Online:
		return "now"
	case m.LastSeen.IsZero():
		return ""
	}
	return when(m.LastSeen)
}

func standing(m localapi.Machine) string {
	words := []string{m.Status}
	if m.AdminUntil != nil {
		words = append(words, "temporary-admin")
	}
	if m.NextName != "" {
		words = append(words, "becoming:"+m.NextName)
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
			{"Last seen", lastSeen(m)},
			{"Platform", m.Platform}, {"Model", m.Model}, {"Broker", m.Broker}, {"Transport", m.Transport}, {"Version", m.Version}, {"Roles", commas(m.Roles)}, {"Labels", m.Labels.String()}, {"Limited to", commas(m.Messages)},
			{"Own address", m.MachineIP}, {"Seen from", m.RemoteIP}, {"Enrolled", when(m.CreatedAt)}, {"Expires", when(m.ExpiresAt)},
		}
		if m.DiskError != "" {
			rows = append(rows, []string{"Disk", m.DiskError})
		}
		for _, device := range m.Devices {
			kind := strings.TrimSuffix(device.Type+", "+healthWord(device.Healthy), ", ")
			rows = append(rows, []string{"Device", device.Name + " (" + kind + "): " + strings.Join(device.Messages, ", ")})
		}
		return c.table(rows)
	}))
}

func (c *cli) machineApprove() *cobra.Command {
	var approval localapi.Approval
	var roles, messages []string
	pick := selection{status: "waiting"}
	command := c.withJSON(c.command("approve [MACHINE...]", "Let machines in", `  qmesh admin machine approve shop-1
  qmesh admin machine approve shop-1 --site paris
  qmesh admin machine approve shop-1 --roles till,printer    # roles from the broker's config
  qmesh admin machine approve shop-1 --replace               # a rebuilt host takes its old name and labels
  qmesh admin machine approve --where site=paris             # those that wait, and have the label from their token`,
		func(ctx context.Context, args []string) error {
			if roles != nil {
				approval.Roles = words(roles)
			}
			if messages != nil {
				approval.Messages = words(messages)
			}
			return c.changeMachines(ctx, pick, args, "Approve", func(reference string) (localapi.Machine, error) {
				var own *ownMachine
				if approval.Replace {
					own = c.ownMachine(ctx)
				}
				heir := own.heir(ctx, reference, approval)
				before := c.rivals(ctx, reference, approval)
				m, err := api.Send[localapi.Machine](ctx, c.broker(), http.MethodPost, api.Path(machineRoute+"/approve", reference), &approval)
				if err != nil && heir != nil && own.isRevoked(ctx) {
					m, err = *heir, nil
				}
				if err == nil && !c.json {
					c.sayLabelsLost(before, m)
				}
				return m, err
			})
		}))
	flags := command.Flags()
	flags.StringArrayVar(&roles, "roles", nil, "its `ROLES`, with commas between (default: those that it has)")
	flags.StringArrayVar(&messages, "messages", nil, "the only message `TYPES` that it may handle; '' for no limit")
	flags.BoolVar(&approval.Replace, "replace", false, "take the name over from the machine that holds it, and revoke that one")
	labelFlags(command, &approval.Labels, replacesLabels)
	pick.flags(command)
	return command
}

func (c *cli) machineRoles() *cobra.Command {
	var pick selection
	var roles []string
	command := c.withJSON(c.command("roles [MACHINE,...] [ROLE...]", "Replace the roles of machines",
		`  qmesh admin machine roles shop-1 till printer          # roles from the broker's config
  qmesh admin machine roles shop-1 ''                    # take all away
  qmesh admin machine roles shop-1,shop-2 till           # roles from the broker's config, for several
  qmesh admin machine roles --where site=paris till      # roles from the broker's config, for a site`,
		func(ctx context.Context, names []string) error {
			switch {
			case roles != nil:
			case pick.where != "":
				names, roles = nil, names
			case len(names) > 0:
				names, roles = names[:1], names[1:]
			default:
				return misuse("MACHINE is missing")
			}
			if len(roles) == 0 {
				return misuse("ROLE is missing")
			}
			assignment := localapi.RoleAssignment{Roles: words(roles)}
			return c.changeMachines(ctx, pick, names, "Replace the roles of", func(reference string) (localapi.Machine, error) {
				return api.Send[localapi.Machine](ctx, c.broker(), http.MethodPut, api.Path(machineRoute+"/roles", reference), &assignment)
			})
		}))
	command.Flags().StringArrayVar(&roles, "roles", nil, "the `ROLES`, with commas between; every argument is then a machine")
	pick.flags(command)
	return command
}

func (c *cli) machineRevoke() *cobra.Command {
	var pick selection
	command := c.withJSON(c.command("revoke [MACHINE...]", "Shut machines out for good",
		"  qmesh admin machine revoke shop-1\n  qmesh admin machine revoke --where site=paris",
		func(ctx context.Context, args []string) error {
			own := c.ownMachine(ctx)
			return c.changeMachines(ctx, pick, args, "Revoke", func(reference string) (localapi.Machine, error) {
				if !pick.yes && pick.where == "" {
					if err := c.confirmHolder(ctx, "Revoke", reference); err != nil {
						return localapi.Machine{}, err
					}
				}
				m, err := api.Send[localapi.Machine](ctx, c.broker(), http.MethodPost, api.Path(machineRoute+"/revoke", reference), &api.None{})
				if err != nil && own.is(reference) && own.isRevoked(ctx) {
					return own.record(), nil
				}
				return m, err
			})
		}))
	pick.flags(command)
	return command
}

func (c *cli) machineRemove() *cobra.Command {
	return c.command("remove MACHINE", "Revoke a machine, and take it off the list", "  qmesh admin machine remove shop-1", func(ctx context.Context, args []string) error {
		if err := c.confirmHolder(ctx, "Remove", args[0]); err != nil {
			return err
		}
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
	}
	c.sayStanding(m)
	return nil
}

func (c *cli) sayStanding(m localapi.Machine) {
	var has []string
	if len(m.Roles) > 0 {
		has = append(has, "the roles "+strings.Join(m.Roles, ", "))
	}
	if len(m.Labels) > 0 {
		has = append(has, "the labels "+m.Labels.String())
	}
	if has == nil || m.Status == protocol.StatusRevoked.String() {
		c.say("%s (%s) is %s.", m.Name, m.Fingerprint, m.Status)
	} else {
		c.say("%s (%s) is %s, with %s.", m.Name, m.Fingerprint, m.Status, strings.Join(has, " and "))
	}
	for _, id := range m.ApproveOff {
		c.say("approve is switched off for the token %s, since a host that is shut out may hold it. Its machines now wait for approval.", printable(id))
	}
}
