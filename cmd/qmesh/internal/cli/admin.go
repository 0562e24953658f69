package cli

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (c *cli) admin() *cobra.Command {
	command := group("admin", "Run the mesh: machines, tokens, operators, the audit log and backups", c.machine(), c.site(), c.explain(), c.token(), c.authToken(),
		c.brokers(), c.webhook(), c.code(), c.invite(), c.user(), c.session(), c.breakGlass(), c.apiKey(), c.adminLogs(), c.adminSecrets(), c.audit(), c.backup())
	command.Long = "As root on the hub, these commands use the broker's socket. Elsewhere they use the login from \"qmesh login\", or\n" +
		"without one go through the sidecar, as root and with the rights of its machine."
	return command
}

// allPages fetches a list page by page. Split returns a page's entries and its cursor.
func allPages[Page, T any](ctx context.Context, client *api.Client, route string, query url.Values, split func(Page) ([]T, string)) ([]T, error) {
	all := []T{}
	for {
		page, err := api.Get[Page](ctx, client, route+"?"+query.Encode())
		if err != nil {
			return nil, err
		}
		entries, next := split(page)
		if all = append(all, entries...); next == "" {
			return all, nil
		}
		query.Set("after", next)
	}
}

// removal returns a command that deletes what its arguments name in the admin API, and says so of the first.
func (c *cli) removal(use, short, example, route, done string) *cobra.Command {
	return c.command(use, short, example, func(ctx context.Context, args []string) error {
		err := api.Delete(ctx, c.broker(), api.Path(route, args...))
		if err == nil {
			c.say(done, printable(args[0]))
		}
		return err
	})
}

func (c *cli) authToken() *cobra.Command {
	return c.withJSON(c.command("auth-token", "Make a single-use token that makes a machine an admin for a while", "  qmesh admin auth-token",
		func(ctx context.Context, _ []string) error {
			token, err := api.Send[localapi.AuthToken](ctx, c.broker(), http.MethodPost, "/v1/admin/auth-tokens", &api.None{})
			if err != nil {
				return err
			}
			if c.json {
				return printJSON(c, token)
			}
			c.say("It works once, until %s. On the machine, run: qmesh self-authorize TOKEN", when(token.ExpiresAt))
			return c.print(token.Token)
		}))
}

func (c *cli) audit() *cobra.Command {
	var machine, actor, since, until string
	command := c.withJSON(c.command("audit", "Show the changes and refusals, the oldest first",
		"  qmesh admin audit --since 24h\n  qmesh admin audit --machine shop-1 --since 2027-01-01 --until 2027-02-01",
		func(ctx context.Context, _ []string) error {
			query := url.Values{"machine": {machine}, "actor": {actor}}
			for name, text := range map[string]string{"since": since, "until": until} {
				if text == "" {
					continue
				}
				at, err := parseTime(text)
				if err != nil {
					return misuse("--%s: %v", name, err)
				}
				query.Set(name, at.Format(time.RFC3339Nano))
			}
			events, err := allPages(ctx, c.broker(), "/v1/admin/audit", query,
				func(page localapi.AuditLog) ([]localapi.AuditEvent, string) { return page.Events, page.Next })
			if err != nil {
				return err
			}
			return listing(c, localapi.AuditLog{Events: events}, events, "There are no such events.",
				"TIME ACTOR ACTION MACHINE OUTCOME COUNT DETAIL", func(e localapi.AuditEvent) []string {
					return []string{when(e.Time), e.Actor, e.Action, e.Machine, e.Outcome, strconv.Itoa(e.Count), e.Detail}
				})
		}))
	flags := command.Flags()
	flags.StringVar(&machine, "machine", "", "only events about this `MACHINE`, by name or ID")
	flags.StringVar(&actor, "actor", "", "only events by this `ACTOR`, as the log names it")
	flags.StringVar(&since, "since", "", "only events from this `TIME` or age on")
	flags.StringVar(&until, "until", "", "only events up to this `TIME` or age")
	return command
}

// parseTime reads an age, or a time in the local zone unless it names another.
func parseTime(text string) (time.Time, error) {
	if _, err := protocol.ParseDuration(text); err == nil {
		var age protocol.LongDuration
		err = age.UnmarshalText([]byte(text))
		return time.Now().Add(-time.Duration(age)), err
	}
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if at, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			return at, nil
		}
	}
	return time.Time{}, errors.New("write a time such as 2027-01-31, '2027-01-31 08:00' or 2027-01-31T08:00:00Z, or an age such as 24h")
}
