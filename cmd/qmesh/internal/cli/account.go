package cli

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/files"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

func (c *cli) account() *cobra.Command {
	command := group("account", "Local accounts, for apps and people that share one Unix user",
		c.accountCreate(), c.accountList(), c.accountLogin(), c.accountLogout(), c.accountStatus(), c.accountPassword(), c.accountRemove())
	command.Long = "A login is kept in the file that QMESH_LOGIN_FILE names, or else under ~/.config/qmesh, and applies to call,\n" +
		"device, serve and forward. With no terminal, passwords are read from standard input, one a line."
	return command
}

func (c *cli) accountCreate() *cobra.Command {
	var none bool
	command := c.command("create NAME", "Make an account", "  sudo qmesh account create till\n  qmesh account create scripts --no-password",
		func(ctx context.Context, args []string) (err error) {
			order := localapi.NewAccount{Name: args[0]}
			if !none {
				if order.Password, err = c.passwordKey(ctx); err != nil {
					return err
				}
			}
			account, err := api.Send[localapi.Account](ctx, c.sidecar(), http.MethodPost, "/v1/accounts", &order)
			if err != nil {
				return err
			}
			if c.say("The account %[1]s is made. To use it, run: qmesh account login %[1]s", account.Name); !account.HasPassword {
				c.say("It has no password, and so opens only for the user %s.", account.CreatedBy)
			}
			return nil
		})
	command.Flags().BoolVar(&none, "no-password", false, "do not ask for one; the account then opens only for this user")
	return command
}

func (c *cli) accountList() *cobra.Command {
	return c.withJSON(c.command("list", "List the accounts: all for root, and else this user's own", "  sudo qmesh account list",
		func(ctx context.Context, _ []string) error {
			list, err := api.Get[localapi.AccountList](ctx, c.asApp(), "/v1/accounts")
			if errors.Is(err, protocol.InvalidRequest) {
				return protocol.Errorf(protocol.InvalidState, "the sidecar is of a release that lists no accounts").WithHint("upgrade it, and restart it")
			}
			if err != nil {
				return err
			}
			return listing(c, list, list.Accounts, "There is no account that this user may see. Make one with: qmesh account create NAME",
				"NAME PASSWORD MADE-BY RULES-APPLY", func(a localapi.Account) []string {
					return []string{a.Name, yesNo(a.HasPassword), a.CreatedBy, yesNo(a.Trusted)}
				})
		}))
}

// newPassword has a person type it twice.
func (c *cli) newPassword(ctx context.Context, prompt string) (string, error) {
	password, err := c.password(ctx, prompt)
	if err != nil || password == "" || !isTerminal(c.in) {
		return password, err
	}
	if again, err := c.password(ctx, "The same again: "); err != nil || again != password {
		return "", errors.Join(errors.New("the two passwords differ"), err)
	}
	return password, nil
}

// passwordKey returns the zero Password for an empty one.
func (c *cli) passwordKey(ctx context.Context) (localapi.Password, error) {
	password, err := c.newPassword(ctx, "New password (empty for none): ")
	if err != nil || password == "" {
		return localapi.Password{}, err
	}
	salt := pki.NewSalt()
	return localapi.Password{Salt: salt, PublicKey: pki.PasswordKey(password, salt).Public().(ed25519.PublicKey)}, nil
}

// prover asks for the account's password, if it has one. What it returns signs a fresh challenge, so that slow typing
// lets none expire.
func (c *cli) prover(ctx context.Context, name string) (func() (localapi.Proof, error), error) {
	proof := localapi.Proof{Name: name}
	ask := func() (localapi.Challenge, error) {
		return api.Send[localapi.Challenge](ctx, c.sidecar(), http.MethodPost, "/v1/accounts/challenge", &proof)
	}
	first, err := ask()
	if err != nil || first.Salt == nil {
		return func() (localapi.Proof, error) { return proof, nil }, err
	}
	password, err := c.password(ctx, "Password for "+name+": ")
	return func() (localapi.Proof, error) {
		key := pki.PasswordKey(password, first.Salt)
		fresh, err := ask()
		return localapi.Proof{Name: name, Challenge: fresh.Challenge, Signature: pki.Prove(key, pki.AccountSubject(name), fresh.Challenge)}, err
	}, err
}

func (c *cli) accountLogin() *cobra.Command {
	return c.withJSON(c.command("login NAME", "Log in; --json prints the token for an app, and does not keep it",
		"  qmesh account login till\n  qmesh account login till --json < password.txt",
		func(ctx context.Context, args []string) error {
			prove, err := c.prover(ctx, args[0])
			if err != nil {
				return err
			}
			proof, err := prove()
			if err != nil {
				return err
			}
			login, err := api.Send[localapi.Login](ctx, c.sidecar(), http.MethodPost, "/v1/accounts/login", &proof)
			if err != nil {
				return err
			}
			if c.json {
				return printJSON(c, login)
			}
			if before := c.asApp(); before.Token != "" {
				_, _ = api.Send[api.None](ctx, before, http.MethodPost, "/v1/accounts/logout", &api.None{}) // it may have ended
			}
			path := c.loginFile()
			if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), files.Replace(path, strings.NewReader(login.Token+"\n"))); err != nil {
				return err
			}
			c.say("Logged in to %s. The token is in %s.", args[0], path)
			return nil
		}))
}

func (c *cli) accountLogout() *cobra.Command {
	return c.command("logout", "End the login", "  qmesh account logout", func(ctx context.Context, _ []string) error {
		_, err := api.Send[api.None](ctx, c.asApp(), http.MethodPost, "/v1/accounts/logout", &api.None{})
		if err != nil && !errors.Is(err, protocol.Unauthenticated) {
			return err
		}
		c.say("Logged out.")
		return c.dropLogin()
	})
}

func (c *cli) dropLogin() error {
	if err := os.Remove(c.loginFile()); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// dropEndedLogin keeps a token that no longer works from failing every later command.
func (c *cli) dropEndedLogin(ctx context.Context) error {
	if _, err := api.Get[localapi.Account](ctx, c.asApp(), "/v1/accounts/status"); errors.Is(err, protocol.Unauthenticated) {
		return c.dropLogin()
	}
	return nil
}

func (c *cli) accountStatus() *cobra.Command {
	return c.withJSON(c.command("status", "Show the login", "  qmesh account status", func(ctx context.Context, _ []string) error {
		account, err := api.Get[localapi.Account](ctx, c.asApp(), "/v1/accounts/status")
		if err != nil {
			return err
		}
		if c.json {
			return printJSON(c, account)
		}
		return c.table([][]string{
			{"Account", account.Name}, {"Password", yesNo(account.HasPassword)}, {"Made by", account.CreatedBy}, {"Rules apply", yesNo(account.Trusted)},
		})
	}))
}

func (c *cli) accountPassword() *cobra.Command {
	var reset bool
	command := c.command("password [NAME]", "Change a password, which ends the account's logins", "  qmesh account password\n  sudo qmesh account password till --reset",
		func(ctx context.Context, args []string) (err error) {
			var change localapi.PasswordChange
			if change.Name, err = c.accountName(ctx, args); err != nil {
				return err
			}
			prove := func() (localapi.Proof, error) { return change.Proof, nil }
			if !reset {
				if prove, err = c.prover(ctx, change.Name); err != nil {
					return err
				}
			}
			if change.Password, err = c.passwordKey(ctx); err != nil {
				return err
			}
			if change.Proof, err = prove(); err != nil {
				return err
			}
			if _, err := api.Send[localapi.Account](ctx, c.sidecar(), http.MethodPost, "/v1/accounts/password", &change); err != nil {
				return err
			}
			if c.say("The password of %s is changed, and its logins have ended.", change.Name); change.PublicKey == nil {
				c.say("It now has none, and so opens only for the user who made it.")
			}
			return c.dropEndedLogin(ctx)
		})
	command.Flags().BoolVar(&reset, "reset", false, "do not ask for the old password; for root")
	return command
}

func (c *cli) accountName(ctx context.Context, args []string) (string, error) {
	if len(args) > 0 {
		return args[0], nil
	}
	account, err := api.Get[localapi.Account](ctx, c.asApp(), "/v1/accounts/status")
	return account.Name, err
}

func (c *cli) accountRemove() *cobra.Command {
	return c.command("remove NAME", "Remove an account", "  sudo qmesh account remove till", func(ctx context.Context, args []string) error {
		if err := api.Delete(ctx, c.asApp(), api.Path("/v1/accounts/{}", args[0])); err != nil {
			return err
		}
		c.say("The account %s is removed.", args[0])
		return c.dropEndedLogin(ctx)
	})
}
