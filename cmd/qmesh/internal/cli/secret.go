package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/files"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// commandRetry is the longest pause before a command that failed for a version runs again.
const commandRetry = 5 * time.Minute

func (c *cli) secrets() *cobra.Command {
	var data string
	var escrow bool
	put := c.withJSON(c.command("put NAME", "Store the next version of a secret",
		"  cat key.pem cert.pem | qmesh secret put web-tls\n  qmesh secret put web-tls -d @web.pem --escrow",
		func(ctx context.Context, args []string) error {
			client, err := c.client(ctx)
			if err != nil {
				return err
			}
			value, err := c.payload(ctx, data)
			if err != nil {
				return err
			}
			if len(value) == 0 && data == "@-" { // a pipe whose writer has failed would wipe the secret on every machine
				return protocol.Errorf(protocol.InvalidRequest, "standard input is empty, so nothing was put").WithHint("for an empty value, use: -d ''")
			}
			version, err := client.PutSecret(ctx, args[0], value, escrow)
			switch {
			case err != nil:
				return err
			case c.json:
				return printJSON(c, localapi.Secret{Name: args[0], Version: version})
			}
			c.say("%[1]s is at version %[2]d. To let a machine read it, run: qmesh admin secret assign %[1]s MACHINE", args[0], version)
			return nil
		}))
	put.Flags().StringVarP(&data, "data", "d", "@-", "the value: `DATA`, @FILE, or @- for standard input")
	put.Flags().BoolVar(&escrow, "escrow", false, "let the broker read it too, so that it can be assigned while no holder is online")
	return group("secret", "Put and get secrets", put, c.secretGet())
}

// delivery is what "secret get" does with a version.
type delivery struct {
	out, command string
}

func (c *cli) secretGet() *cobra.Command {
	var to delivery
	var watch bool
	command := c.command("get NAME", "Print a secret, or keep a file up to date with it",
		"  qmesh secret get web-tls\n  qmesh secret get web-tls --watch --out /etc/nginx/web.pem --exec 'nginx -s reload'",
		func(ctx context.Context, args []string) error {
			client, err := c.client(ctx)
			if err != nil {
				return err
			}
			if watch {
				return c.watchSecret(ctx, client, args[0], to)
			}
			secret, err := client.Secret(ctx, args[0], 0, 0)
			if err != nil {
				return err
			}
			if secret.Version == 0 {
				return protocol.Errorf(protocol.InvalidState, "the key of %s is not yet wrapped for this machine", args[0]).
					WithHint("bring a machine online that has the secret; --watch waits for that")
			}
			if err := c.save(secret, to); err != nil {
				return err
			}
			return c.runFor(ctx, secret, to)
		})
	flags := command.Flags()
	flags.BoolVar(&watch, "watch", false, "go on with each new version")
	flags.StringVar(&to.out, "out", "", "replace this `FILE` as a whole, with the mode 0600")
	flags.StringVar(&to.command, "exec", "", "then run this shell `COMMAND`")
	return command
}

// watchSecret outlasts restarts of the sidecar, an assignment that is yet to come, and a command that fails.
func (c *cli) watchSecret(ctx context.Context, client *localapi.Client, name string, to delivery) error {
	var have uint64
	var failed bool
	for wait, told := time.Duration(0), false; ; {
		secret, err := client.Secret(ctx, name, have, wait)
		switch absent := errors.Is(err, protocol.NotFound) || err == nil && secret.Version == 0; {
		case ctx.Err() != nil:
			return nil
		case outlast(ctx, err):
		case absent:
			if !told {
				c.say("Waiting for the secret %s to reach this machine ...", name)
			}
			have, wait, told = 0, longPoll, true
		case err != nil:
			return err
		case secret.Version != have || failed:
			if secret.Version != have {
				if err := c.save(secret, to); err != nil {
					return err
				}
				c.say("%s is at version %d.", name, secret.Version)
				wait = 0
			}
			err := c.runFor(ctx, secret, to)
			if have, failed, told = secret.Version, err != nil, false; !failed {
				wait = longPoll
				continue
			}
			wait = min(max(2*wait, 5*time.Second), commandRetry)
			c.say("qmesh: %v; it runs again in %v", err, wait)
		}
	}
}

func (c *cli) save(secret localapi.Secret, to delivery) error {
	if to.out != "" {
		return files.Replace(to.out, bytes.NewReader(secret.Value))
	}
	if to.command != "" {
		return nil
	}
	return c.copyOut(bytes.NewReader(secret.Value))
}

// runFor gives the command the value on its standard input.
func (c *cli) runFor(ctx context.Context, secret localapi.Secret, to delivery) error {
	if to.command == "" {
		return nil
	}
	command := exec.CommandContext(ctx, "/bin/sh", "-c", to.command)
	command.Stdin, command.Stdout, command.Stderr, command.WaitDelay = bytes.NewReader(secret.Value), c.out, c.log, time.Second
	command.Env = append(os.Environ(), "QMESH_SECRET_NAME="+secret.Name, fmt.Sprint("QMESH_SECRET_VERSION=", secret.Version))
	if err := command.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("the command failed for version %d: %w", secret.Version, err)
	}
	return nil
}
