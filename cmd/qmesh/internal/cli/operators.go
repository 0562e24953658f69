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

const userRoute = "/v1/admin/users/{}"

func (c *cli) reportOperator(u localapi.Operator, err error) error {
	switch {
	case err != nil:
		return err
	case c.json:
		return printJSON(c, u)
	case u.Revoked:
		c.say("%s is revoked.", printable(u.Name))
	case len(u.Roles) == 0:
		c.say("%s has no role.", printable(u.Name))
	default:
		c.say("%s has the roles %s.", printable(u.Name), strings.Join(u.Roles, ", "))
	}
	return nil
}

func (c *cli) user() *cobra.Command {
	list := c.withJSON(c.command("list", "List the operators", "  qmesh admin user list", func(ctx context.Context, _ []string) error {
		users, err := allPages(ctx, c.broker(), "/v1/admin/users", url.Values{},
			func(page localapi.OperatorList) ([]localapi.Operator, string) { return page.Users, page.Next })
		if err != nil {
			return err
		}
		return listing(c, localapi.OperatorList{Users: users}, users, "Nobody has signed in. Make an account with: qmesh admin break-glass set NAME",
			"NAME EMAIL PROVIDER ROLES REVOKED ID", func(u localapi.Operator) []string {
				return []string{u.Name, u.Email, u.Provider, commas(u.Roles), yesNo(u.Revoked), u.ID}
			})
	}))
	var fromGroups bool
	roles := c.withJSON(c.command("roles USER [ROLE...]", "Replace an operator's roles, and let a revoked one back in",
		"  qmesh admin user roles ann@example.com helpdesk     # a role from the broker's config\n  qmesh admin user roles ann@example.com ''           # take all away\n  qmesh admin user roles ann@example.com --from-groups",
		func(ctx context.Context, args []string) error {
			method, order := http.MethodPut, &localapi.RoleAssignment{Roles: words(args[1:])}
			if fromGroups != (len(args) == 1) {
				return misuse("give either the roles, '' for none, or --from-groups")
			}
			if fromGroups {
				method, order = http.MethodDelete, nil
			}
			return c.reportOperator(api.Send[localapi.Operator](ctx, c.broker(), method, api.Path(userRoute+"/roles", args[0]), order))
		}))
	roles.Flags().BoolVar(&fromGroups, "from-groups", false, "let the provider's groups decide again")
	command := group("user", "List, demote and revoke operators", list, roles, c.userRevoke(),
		c.removal("logout USER", "End all of an operator's sessions and logins", "  qmesh admin user logout ann@example.com", userRoute+"/sessions", "%s is signed out everywhere."),
		c.watchingTokens(c.removal("remove USER", "Forget an operator; one from a provider may sign in again", "  qmesh admin user remove ann@example.com", userRoute, "%s is removed.")))
	command.Long = "A USER is a name, an email or an ID."
	return command
}

func (c *cli) session() *cobra.Command {
	list := c.withJSON(c.command("list", "List the open sessions and logins", "  qmesh admin session list", func(ctx context.Context, _ []string) error {
		open, err := allPages(ctx, c.broker(), "/v1/admin/sessions", url.Values{},
			func(page localapi.SessionList) ([]localapi.Session, string) { return page.Sessions, page.Next })
		if err != nil {
			return err
		}
		return listing(c, localapi.SessionList{Sessions: open}, open, "Nobody is signed in.", "USER KIND ADDRESS USED EXPIRES ID", func(s localapi.Session) []string {
			return []string{s.User, s.Kind, s.Address, when(s.SeenAt), when(s.ExpiresAt), s.ID}
		})
	}))
	rotate := c.command("rotate-key", "Sign cookies and JWTs with a new key from now on", "  qmesh admin session rotate-key", func(ctx context.Context, _ []string) error {
		_, err := api.Send[api.None](ctx, c.broker(), http.MethodPost, "/v1/admin/signing-keys", &api.None{})
		if err == nil {
			c.say("The signing key is new. The one before verifies for web.key_retention, so nobody is signed out.")
		}
		return err
	})
	return group("session", "List and end operators' sessions", list, rotate,
		c.removal("revoke ID", "End one session or login", "  qmesh admin session revoke 0f3a...", "/v1/admin/sessions/{}", "The session %s is ended."))
}

func (c *cli) breakGlass() *cobra.Command {
	var roles []string
	var passwordFile string
	set := c.withJSON(c.command("set NAME", "Make an account, or give it a new password; on the hub alone",
		"  sudo qmesh admin break-glass set ann\n  sudo qmesh admin break-glass set ann --roles admin < password.txt",
		func(ctx context.Context, args []string) (err error) {
			var order localapi.BreakGlass
			if roles != nil {
				order.Roles = words(roles)
			}
			if passwordFile != "" {
				order.Password, err = c.secretFile(ctx, passwordFile)
			} else {
				order.Password, err = c.newPassword(ctx, "Password (12 bytes or more): ")
			}
			if err != nil {
				return err
			}
			return c.reportOperator(api.Send[localapi.Operator](ctx, c.broker(), http.MethodPut, api.Path("/v1/admin/break-glass/{}", args[0]), &order))
		}))
	set.Aliases = []string{"create", "add"}
	set.Flags().StringArrayVar(&roles, "roles", nil, "its `ROLES`, with commas between (default: those that it has, or admin)")
	set.Flags().StringVar(&passwordFile, "password-file", "", "read the password from `FILE`, or - for standard input")
	command := group("break-glass", "Accounts that sign in to the console with a password", set)
	command.Long = "They need no provider. \"qmesh admin user\" lists, revokes and removes them."
	return command
}
