package cli

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const tokensRoute = "/v1/admin/provision-tokens"

func (c *cli) token() *cobra.Command {
	revoke := c.removal("revoke ID", "Delete a token, and revoke the machines from it that were never let in", "  qmesh admin token revoke 3fa85f645717",
		tokensRoute+"/{}", "The token %s is revoked.")
	return group("token", "Make, list and revoke provisioning tokens", c.tokenCreate(), c.tokenList(), revoke)
}

func (c *cli) tokenCreate() *cobra.Command {
	var order localapi.ProvisionTokenOrder
	var roles []string
	var expires string
	var command *cobra.Command
	command = c.withJSON(c.command("create", "Make a provisioning token, and print its join link", `  qmesh admin token create --note 'shops, spring rollout'
  qmesh admin token create --site paris --approve --expires 7d          # its machines come in by themselves
  qmesh admin token create --roles till --approve --max-uses 50         # roles from the broker's config`,
		func(ctx context.Context, _ []string) error {
			switch err := (*protocol.LongDuration)(&order.ExpiresIn).UnmarshalText([]byte(expires)); {
			case err != nil:
				return misuse("--expires: %v", err)
			case command.Flags().Changed("expires") && order.ExpiresIn == 0:
				return misuse("--expires: write a duration such as 1h or 7d")
			case command.Flags().Changed("max-uses") && order.MaxUses < 1:
				return misuse("--max-uses: write a number above zero")
			}
			order.Roles = words(roles)
			token, err := api.Send[localapi.ProvisionToken](ctx, c.broker(), http.MethodPost, tokensRoute, &order)
			if err != nil {
				return tooOld(err, "broker", "gives a token no roles, labels, approval, end or count")
			}
			if c.warnOf(token); c.json {
				return printJSON(c, token)
			}
			c.say("The token %s is made. Its join link is secret, and shown only now. On each machine, run: qmesh up 'JOIN-LINK'", token.ID)
			if token.Approve {
				c.say("Whoever has the link is let in with no approval.")
			}
			return c.print(token.Join)
		}))
	flags := command.Flags()
	flags.StringVar(&order.Note, "note", "", "`TEXT` that says what the token is for")
	flags.StringArrayVar(&roles, "roles", nil, "the `ROLES` of its machines, with commas between")
	labelFlags(command, &order.Labels, "")
	flags.BoolVar(&order.Approve, "approve", false, "let its machines in by themselves; needs --expires or --max-uses")
	flags.StringVar(&expires, "expires", "", "the `DURATION` after which it enrols nothing (default: never)")
	flags.IntVar(&order.MaxUses, "max-uses", 0, "the `COUNT` of machines that it enrols (default: no limit)")
	return command
}

// tooOld puts into words a released daemon's refusal of a field that it does not know.
func tooOld(err error, daemon, lack string) error {
	if e := protocol.AsError(err); e.Code == protocol.InvalidRequest && strings.HasPrefix(e.Message, "bad JSON: unknown field") {
		return protocol.Errorf(protocol.InvalidState, "the %s is an older one, which %s", daemon, lack).WithHint("upgrade the %s; nothing was changed", daemon)
	}
	return err
}

func (c *cli) tokens(ctx context.Context) ([]localapi.ProvisionToken, error) {
	return allPages(ctx, c.broker(), tokensRoute, url.Values{},
		func(page localapi.ProvisionTokenList) ([]localapi.ProvisionToken, string) {
			return page.Tokens, page.Next
		})
}

func (c *cli) tokenList() *cobra.Command {
	return c.withJSON(c.command("list", "List the provisioning tokens and the open invites", "  qmesh admin token list", func(ctx context.Context, _ []string) error {
		tokens, err := c.tokens(ctx)
		if err != nil {
			return err
		}
		err = listing(c, localapi.ProvisionTokenList{Tokens: tokens}, tokens, "There are no tokens. Make one with: qmesh admin token create",
			"ID SOURCE CREATED EXPIRES PENDING USES APPROVE ROLES LABELS BY NOTE", tokenRow)
		if err != nil || c.json {
			return err
		}
		for _, t := range tokens {
			if t.Ended != "" {
				c.say("The token %s %s.", printable(t.ID), printable(t.Ended))
			} else if len(t.WithheldRoles) > 0 {
				c.say("The token %s withholds roles that have gained admin rights or are not defined: %s. Its machines wait for approval without them.",
					t.ID, strings.Join(t.WithheldRoles, ", "))
			}
			c.sayApproveOff(t)
		}
		return nil
	}))
}

func tokenRow(t localapi.ProvisionToken) []string {
	expires, uses, approve := "never", "", yesNo(t.Approve || t.Machine != "")
	if t.ExpiresAt != nil {
		expires = when(*t.ExpiresAt)
	}
	if t.MaxUses > 0 {
		uses = fmt.Sprintf("%d/%d", t.Uses, t.MaxUses)
	} else if t.Uses > 0 {
		uses = strconv.Itoa(t.Uses)
	}
	switch {
	case t.ApproveOff != "":
		approve = "off"
	case t.Ended != "":
		approve = "ended"
	case t.Approve && len(t.WithheldRoles) > 0:
		approve = "withheld"
	}
	return []string{
		t.ID, t.Source, when(t.CreatedAt), expires, strconv.Itoa(t.Pending), uses, approve, commas(t.Roles), t.Labels.String(), t.CreatedBy, cmp.Or(t.Note, t.Machine),
	}
}

func (c *cli) sayApproveOff(t localapi.ProvisionToken) {
	if t.ApproveOff != "" {
		c.say("approve is switched off for the token %s: %s.", printable(t.ID), printable(t.ApproveOff))
	}
}

// watchingTokens says which tokens an order has stopped from approving, where its answer has no body to tell of that.
// Whoever may not list tokens is told nothing.
func (c *cli) watchingTokens(command *cobra.Command) *cobra.Command {
	run := command.RunE
	command.RunE = func(command *cobra.Command, args []string) error {
		before, _ := c.tokens(command.Context())
		before = slices.DeleteFunc(before, func(t localapi.ProvisionToken) bool { return !t.Approve })
		if err := run(command, args); err != nil || len(before) == 0 {
			return err
		}
		after, _ := c.tokens(command.Context())
		for _, t := range after {
			if slices.ContainsFunc(before, func(was localapi.ProvisionToken) bool { return was.ID == t.ID }) {
				c.sayApproveOff(t)
			}
		}
		return nil
	}
	return command
}

func (c *cli) warnOf(token localapi.ProvisionToken) {
	if token.Warning != "" {
		c.say("warning: %s", printable(token.Warning))
	}
}
