package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	assignmentRoute = "/v1/admin/secrets/{}/machines/{}"
	selectionRoute  = "/v1/admin/secrets/{}/where"
)

func readerNames(readers []localapi.Reader, state localapi.WrapState) string {
	const most = 5
	var names []string
	for _, reader := range readers {
		if reader.State == state {
			names = append(names, reader.Machine)
		}
	}
	if len(names) > most {
		names = append(names[:most], fmt.Sprintf("+%d", len(names)-most))
	}
	return commas(names)
}

func (c *cli) storedSecrets(ctx context.Context) ([]localapi.StoredSecret, error) {
	return allPages(ctx, c.broker(), "/v1/admin/secrets", url.Values{},
		func(page localapi.StoredSecretList) ([]localapi.StoredSecret, string) { return page.Secrets, page.Next })
}

func (c *cli) adminSecrets() *cobra.Command {
	list := c.withJSON(c.command("list", "List the secrets, and who may read them", "  qmesh admin secret list", func(ctx context.Context, _ []string) error {
		secrets, err := c.storedSecrets(ctx)
		if err != nil {
			return err
		}
		return listing(c, localapi.StoredSecretList{Secrets: secrets}, secrets, "There are no secrets. On a machine, run: qmesh secret put NAME",
			"NAME VERSION CREATOR ESCROW READERS PENDING UPDATED WHERE", func(s localapi.StoredSecret) []string {
				return []string{s.Name, strconv.FormatUint(s.Version, 10), s.Creator, yesNo(s.Escrow),
					readerNames(s.Readers, localapi.WrapReady), readerNames(s.Readers, localapi.WrapPending), when(s.UpdatedAt), string(s.Where)}
			})
	}))
	return group("secret", "List, assign and remove secrets", list, c.secretAssign(), c.secretUnassign(),
		c.removal("remove NAME", "Delete a secret, on the broker and on its machines", "  qmesh admin secret remove web-tls", "/v1/admin/secrets/{}",
			"The secret %s is removed."))
}

// checkReaders makes sure that the arguments name a machine, unless a flag stands in its place.
func checkReaders(args []string, flag string, bySelector bool) error {
	switch {
	case bySelector && len(args) > 1:
		return misuse("give a machine or %s, and not both", flag)
	case !bySelector && len(args) < 2:
		return misuse("MACHINE is missing")
	}
	return nil
}

func (c *cli) secretAssign() *cobra.Command {
	var where protocol.Selector
	var yes bool
	command := c.withJSON(c.command("assign NAME [MACHINE]", "Let a machine read a secret, or all that match a selector",
		"  qmesh admin secret assign web-tls shop-1\n  qmesh admin secret assign paris-pin --where site=paris",
		func(ctx context.Context, args []string) error {
			if err := checkReaders(args, "--where", where != ""); err != nil {
				return err
			}
			if where != "" {
				return c.assignWhere(ctx, args[0], where, yes)
			}
			reader, err := api.Send[localapi.Reader](ctx, c.broker(), http.MethodPut, api.Path(assignmentRoute, args...), &api.None{})
			switch {
			case err != nil:
				return err
			case c.json:
				return printJSON(c, reader)
			case reader.State == localapi.WrapReady:
				c.say("%s can read %s.", reader.Machine, args[0])
			default:
				c.say("%s is assigned to %s, and is pending. It arrives once a machine that has the secret is online, if %[2]s is approved.", args[0], reader.Machine)
			}
			return nil
		}))
	whereFlag(command, &where, "in place of a machine, and of the secret's earlier selector: all machines, now and later,")
	command.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask before a selector is replaced")
	return command
}

func (c *cli) assignWhere(ctx context.Context, name string, where protocol.Selector, yes bool) error {
	if err := c.confirmSelector(ctx, name, where, yes); err != nil {
		return err
	}
	secret, err := api.Send[localapi.StoredSecret](ctx, c.broker(), http.MethodPut, api.Path(selectionRoute, name), &localapi.SecretSelection{Where: where})
	switch {
	case lacksRoute(err):
		return errNoSelectors("broker")
	case err != nil:
		return err
	case c.json:
		return printJSON(c, secret)
	}
	c.say("%s goes to every machine that matches %s, now and later.", secret.Name, secret.Where)
	if ready := readerNames(secret.Readers, localapi.WrapReady); ready != "" {
		c.say("It can be read by: %s", ready)
	}
	if pending := readerNames(secret.Readers, localapi.WrapPending); pending != "" {
		c.say("It is pending, until a machine that has it is online, for: %s", pending)
	}
	return nil
}

// confirmSelector says whom a selector picks and which one it replaces, as far as the caller may list those. At a terminal,
// it asks before it replaces one.
func (c *cli) confirmSelector(ctx context.Context, name string, where protocol.Selector, yes bool) error {
	if machines, err := c.machinesWhere(ctx, where, url.Values{"status": {protocol.StatusApproved.String()}}); err == nil && !where.IsRelative() {
		c.say("%s now picks %s.", where, counted(len(machines), "approved machine"))
	}
	secrets, _ := c.storedSecrets(ctx)
	for _, secret := range secrets {
		if secret.Name != name || secret.Where == "" || secret.Where == where {
			continue
		}
		if c.say("It replaces %s, and the machines that only that picks lose the secret.", secret.Where); !yes && isTerminal(c.in) {
			return c.agree(ctx, "Replace it?")
		}
	}
	return nil
}

// lacksRoute reports whether a broker is too old to have what was asked for.
func lacksRoute(err error) bool {
	return errors.Is(err, protocol.NotFound) && strings.Contains(err.Error(), "has no route")
}

func (c *cli) secretUnassign() *cobra.Command {
	var bySelector bool
	command := c.command("unassign NAME [MACHINE]", "Serve a machine no more of a secret",
		"  qmesh admin secret unassign web-tls shop-1\n  qmesh admin secret unassign paris-pin --selector",
		func(ctx context.Context, args []string) error {
			if err := checkReaders(args, "--selector", bySelector); err != nil {
				return err
			}
			route, who := assignmentRoute, "The machine"
			if bySelector {
				route, who = selectionRoute, "The machines"
			}
			err := api.Delete(ctx, c.broker(), api.Path(route, args...))
			if err == nil {
				c.say("%s is unassigned. %s may have kept the value, so put a new one.", printable(args[0]), who)
			}
			return err
		})
	command.Flags().BoolVar(&bySelector, "selector", false, "in place of a machine: take the secret's selector away, whichever it is")
	return command
}
