package cli

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/operator"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const apiKeysRoute = "/v1/admin/api-keys"

func (c *cli) apiKey() *cobra.Command {
	list := c.withJSON(c.command("list", "List the API keys", "  qmesh admin api-key list", func(ctx context.Context, _ []string) error {
		keys, err := allPages(ctx, c.broker(), apiKeysRoute, url.Values{}, func(page localapi.APIKeyList) ([]localapi.APIKey, string) { return page.Keys, page.Next })
		if err != nil {
			return err
		}
		return listing(c, localapi.APIKeyList{Keys: keys}, keys, "There are no API keys. Make one with: qmesh admin api-key create NAME --roles ROLES --out FILE",
			"NAME ROLES CREATED BY ID", func(k localapi.APIKey) []string {
				return []string{k.Name, commas(k.Roles), when(k.CreatedAt), k.CreatedBy, k.ID}
			})
	}))
	return group("api-key", "Make, list and revoke the keys of scripts", c.apiKeyCreate(), list,
		c.watchingTokens(c.removal("revoke NAME", "Stop a key and its tokens at once", "  qmesh admin api-key revoke deploy", apiKeysRoute+"/{}", "The API key %s is revoked.")))
}

func (c *cli) apiKeyCreate() *cobra.Command {
	var roles []string
	var out, publicKey string
	command := c.withJSON(c.command("create NAME", "Make a key, or give roles to a public key", `  qmesh admin api-key create deploy --roles admin --out deploy.key
  qmesh admin api-key create deploy --roles admin --public-key @deploy.pub`,
		func(ctx context.Context, args []string) (err error) {
			order := localapi.NewAPIKey{Name: args[0], Roles: words(roles)}
			switch {
			case len(order.Roles) == 0:
				return misuse("--roles is missing; name at least one, such as admin")
			case (out == "") == (publicKey == ""):
				return misuse("give either --out FILE for a new key, or --public-key")
			case out != "":
				order.PublicKey, err = writeAPIKey(out)
			default:
				order.PublicKey, err = c.argument(ctx, publicKey)
			}
			if err != nil {
				return err
			}
			key, err := api.Send[localapi.APIKey](ctx, c.broker(), http.MethodPost, apiKeysRoute, &order)
			switch {
			case err != nil && out != "" && !errors.Is(err, protocol.OutcomeUnknown):
				return errors.Join(err, os.Remove(out))
			case err != nil:
				return err
			case c.json:
				return printJSON(c, key)
			}
			c.say("%s has the roles %s. A script logs in with: qmesh login URL --api-key FILE", key.Name, strings.Join(key.Roles, ", "))
			return nil
		}))
	flags := command.Flags()
	flags.StringArrayVar(&roles, "roles", nil, "its `ROLES`, with commas between")
	flags.StringVar(&out, "out", "", "write a new private key to this `FILE`, which must not exist")
	flags.StringVar(&publicKey, "public-key", "", "an Ed25519 public `KEY` as base64 or PEM, or @FILE")
	return command
}

func writeAPIKey(path string) (public string, err error) {
	private, public, err := operator.NewKey()
	if err != nil {
		return "", err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return "", err
	}
	_, err = file.Write(private)
	return public, errors.Join(err, file.Sync(), file.Close())
}
