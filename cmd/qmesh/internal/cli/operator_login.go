package cli

import (
	"context"
	"errors"
	"net/url"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/operator"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
)

func (c *cli) operatorLogin() *cobra.Command {
	var login operator.Login
	command := c.command("login URL", "Log in to a broker, so that qmesh admin works from this host", `  qmesh login https://hub.example.com:4433
  qmesh login hub.example.com --ca-pin sha256:HEX --api-key deploy.key`,
		func(ctx context.Context, args []string) (err error) {
			if login.URL, err = operator.ParseURL(args[0]); err != nil {
				return err
			}
			if login.Pin == "" { // an enrolled machine knows its mesh's
				status, _ := api.Get[localapi.Status](ctx, c.sidecar(), "/v1/status")
				login.Pin = status.Pin
			} else if login.Pin, err = protocol.ParsePin(login.Pin); err != nil {
				return err
			}
			if login.APIKeyFile == "" {
				err = c.loginByCode(ctx, &login)
			} else if login.APIKeyFile, err = filepath.Abs(login.APIKeyFile); err == nil {
				err = login.Renew(ctx)
			}
			if err != nil {
				return err
			}
			c.say("Logged in to %s.", login.URL)
			if way := c.broker().Socket; way != login.URL && c.socket == "" {
				c.say("warning: qmesh admin prefers $QMESH_SOCKET and the hub's own socket to a login, so here it uses %s", way)
			}
			return nil
		})
	command.Flags().StringVar(&login.Pin, "ca-pin", "", "trust a broker's own certificate if its root has this `PIN`")
	command.Flags().StringVar(&login.APIKeyFile, "api-key", "", "log in as a script, with the private key in this `FILE`")
	return command
}

func (c *cli) loginByCode(ctx context.Context, login *operator.Login) error {
	client := login.Client()
	device, err := operator.Retry(ctx, func(error) bool { return true }, func() (oauth.Device, error) {
		return oauth.Post[oauth.Device](ctx, client, oauth.PathDevice, url.Values{"scope": {oauth.ScopeOperator}})
	})
	if err != nil {
		return login.Explain(err)
	}
	c.say("Open this page, and check that it shows the code %s:\n\n    %s\n", printable(device.UserCode), printable(device.VerificationURIComplete))
	told := false
	token, err := client.Await(ctx, device, func(trouble error) {
		if trouble != nil && !told {
			c.say("Still trying: %s", printable(trouble.Error()))
		}
		told = trouble != nil
	})
	if refusal, ok := errors.AsType[*oauth.Error](err); ok {
		return protocol.Errorf(protocol.NotAllowed, "%s", refusal.Description).WithHint("run the command again for a new code")
	}
	if err != nil {
		return err
	}
	return login.Keep(token)
}

func (c *cli) operatorLogout() *cobra.Command {
	return c.command("logout", "End the login to a broker", "  qmesh logout", func(ctx context.Context, _ []string) error {
		login, _ := operator.Load() // a damaged file goes too
		if login == nil {
			c.say("There is no login.")
			return nil
		}
		if err := login.End(ctx); err != nil {
			return protocol.Errorf(protocol.BrokerUnreachable, "the login is not ended on the broker: %v", err).WithHint("end it in the console, under Operators")
		}
		c.say("Logged out.")
		return nil
	})
}
