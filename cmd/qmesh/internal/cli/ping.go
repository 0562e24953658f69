package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const pingPause = time.Second

func (c *cli) ping() *cobra.Command {
	var count int
	var timeout string
	command := c.withJSON(c.command("ping MACHINE", "Time a round trip to a machine, and show how it travels",
		"  qmesh ping shop-1\n  qmesh ping shop-1 -c 10",
		func(ctx context.Context, args []string) error {
			patience, err := protocol.ParseDuration(timeout)
			if err != nil || patience <= 0 {
				return misuse("--timeout: write a duration such as 5s")
			}
			if count < 1 {
				return misuse("--count: it must be at least 1")
			}
			if _, err := protocol.ParseTarget(args[0]); err != nil {
				return err
			}
			return c.pingOften(ctx, args[0], count, patience)
		}))
	command.Long = "The other machine's sidecar answers, and no handler sees it. The roles must let one of the two call the other."
	command.Flags().IntVarP(&count, "count", "c", 1, "send `N` pings, a second apart")
	command.Flags().StringVar(&timeout, "timeout", "10s", "how long to wait for each answer, as a `DURATION`")
	return command
}

// pingOften goes on past a ping that is lost, and ends at an error that the next would meet too.
func (c *cli) pingOften(ctx context.Context, machine string, count int, patience protocol.Duration) error {
	client, lost := c.asApp(), 0
	for i := range count {
		if i > 0 {
			select {
			case <-time.After(pingPause):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		err := c.pingOnce(ctx, client, machine, patience)
		if count > 1 && (errors.Is(err, protocol.Timeout) || errors.Is(err, protocol.MachineOffline) || errors.Is(err, protocol.BrokerUnreachable)) {
			c.say("no answer: %s", describeError(err))
			lost++
		} else if err != nil {
			return err
		}
	}
	if lost > 0 {
		return fmt.Errorf("%d of %d pings got no answer", lost, count)
	}
	return nil
}

func (c *cli) pingOnce(ctx context.Context, client *api.Client, machine string, patience protocol.Duration) error {
	req, err := api.NewRequest(ctx, http.MethodGet, api.Path("/v1/ping/{}", machine), nil)
	if err != nil {
		return err
	}
	req.Header.Set(localapi.HeaderTimeout, patience.String())
	ping, _, err := api.Answer[localapi.Ping](client, req)
	switch {
	case errors.Is(err, protocol.NotFound):
		return protocol.Errorf(protocol.InvalidState, "the sidecar is of a release that sends no pings").WithHint("upgrade it, and restart it")
	case err != nil:
		return err
	case c.json:
		return printJSONLine(c, ping)
	}
	return c.print(describePing(ping))
}

func describePing(ping localapi.Ping) string {
	var line strings.Builder
	fmt.Fprintf(&line, "%s answered in %.2f ms, via %s", ping.Machine, ping.RoundTripMS, ping.Via)
	for i, leg := range ping.Legs {
		if i == 0 {
			line.WriteString(": " + leg.From)
		}
		fmt.Fprintf(&line, " -%s-> %s", leg.Transport, leg.To)
	}
	return line.String()
}
