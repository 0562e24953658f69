package cli

import (
	"cmp"
	"context"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
)

func (c *cli) userRevoke() *cobra.Command {
	var all bool
	command := c.withJSON(c.command("revoke USER", "Shut an operator out at once, and end their unused invites",
		"  qmesh admin user revoke ann@example.com\n  qmesh admin user revoke ann@example.com --all     # with the tokens and API keys that she has made",
		func(ctx context.Context, args []string) error {
			revoke := func(user string, all bool) (localapi.Revocation, error) {
				return api.Send[localapi.Revocation](ctx, c.broker(), http.MethodPost, api.Path(userRoute+"/revoke", user), &localapi.RevocationOrder{All: all})
			}
			r, err := revoke(args[0], all)
			switch {
			case err != nil:
				return err
			case c.json:
				return printJSON(c, r)
			}
			if err := c.reportRevocation(r); err != nil || r.All || len(r.Tokens)+len(r.APIKeys) == 0 {
				return err
			}
			if !c.confirms(ctx, "Revoke these too? [y/N] ") {
				c.say("To revoke these too, run: qmesh admin user revoke %s --all", printable(r.ID))
				return nil
			}
			if r, err = revoke(r.ID, true); err != nil {
				return err
			}
			return c.reportEstate(r)
		}))
	command.Flags().BoolVar(&all, "all", false, "also revoke the tokens and API keys that the operator has made")
	return command
}

// confirms asks only at a terminal.
func (c *cli) confirms(ctx context.Context, question string) bool {
	if !isTerminal(c.in) || !isTerminal(c.out) {
		return false
	}
	answer, _ := c.ask(ctx, question) // an interruption is a no
	return strings.HasPrefix(strings.ToLower(answer), "y")
}

func (c *cli) reportRevocation(r localapi.Revocation) error {
	c.say("%s is revoked.", printable(r.Name))
	for _, invite := range r.EndedInvites {
		c.say("The unused invite %s for %s has ended.", printable(invite.ID), printable(invite.Machine))
	}
	for _, token := range r.Tokens {
		c.sayApproveOff(token)
	}
	if r.EndedAuthTokens > 0 {
		c.say("Unused auth tokens that have ended: %d.", r.EndedAuthTokens)
	}
	return c.reportEstate(r)
}

func (c *cli) reportEstate(r localapi.Revocation) error {
	rows := [][]string{{"KIND", "ID", "CREATED", "ROLES", "NAME"}}
	for _, token := range r.Tokens {
		kind := "token"
		if token.Machine != "" {
			kind = "invite"
		}
		rows = append(rows, []string{kind, token.ID, when(token.CreatedAt), commas(token.Roles), cmp.Or(token.Note, token.Machine)})
	}
	for _, key := range r.APIKeys {
		rows = append(rows, []string{"api-key", key.ID, when(key.CreatedAt), commas(key.Roles), key.Name})
	}
	switch {
	case len(rows) == 1:
		return nil
	case r.All:
		c.say("These are revoked too:")
	default:
		c.say("These were made by %s, or with one of these keys, and still work:", printable(r.Name))
	}
	return c.table(rows)
}
