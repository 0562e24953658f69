package cli

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	longPoll = time.Minute
	// redialPause is how soon a command that runs for ever tries a sidecar that is away.
	redialPause = time.Second
)

// client is asApp as the Go client, once the socket has been found to open, whose fault says what to do.
func (c *cli) client(ctx context.Context) (*localapi.Client, error) {
	app := c.asApp()
	conn, err := app.Dial(ctx)
	if err != nil {
		return nil, err
	}
	return &localapi.Client{Socket: app.Socket, Token: app.Token}, conn.Close()
}

// outlast reports whether err is only a sidecar's restart, and if so waits a moment.
func outlast(ctx context.Context, err error) bool {
	if !errors.Is(err, protocol.BrokerUnreachable) && !errors.Is(err, protocol.OutcomeUnknown) {
		return false
	}
	select {
	case <-time.After(redialPause):
	case <-ctx.Done():
	}
	return true
}

// payload returns the data itself, a file's bytes for "@FILE", or those of standard input for "@-".
func (c *cli) payload(ctx context.Context, data string) ([]byte, error) {
	path, isFile := strings.CutPrefix(data, "@")
	switch {
	case !isFile:
		return []byte(data), nil
	case path == "-":
		return c.readInput(ctx, protocol.MaxPayload)
	}
	return readFile(path, protocol.MaxPayload)
}

func (c *cli) logs() *cobra.Command {
	list := c.withJSON(c.command("list", "List the logs that this machine follows", "  qmesh log list", func(ctx context.Context, _ []string) error {
		all, err := api.Get[localapi.LogList](ctx, c.asApp(), "/v1/logs")
		if err != nil {
			return err
		}
		return listing(c, all, all.Logs, "This machine follows no log. Start one with: qmesh log append LOG --doc ID -d DATA",
			"NAME CHANGES WAITING UNSENT ERROR", func(l localapi.Log) []string {
				row := []string{l.Name, strconv.Itoa(l.Changes), strconv.Itoa(l.Waiting), strconv.Itoa(l.Unsent), ""}
				if l.Error != nil {
					row[4] = l.Error.Message
				} else if l.MissingKeys != nil {
					row[4] = "waits for keys from " + strings.Join(l.MissingKeys.Authors, ", ")
				}
				return row
			})
	}))
	var force bool
	forget := c.command("forget LOG", "Stop following a log, and delete this machine's copy", "  qmesh log forget sales",
		func(ctx context.Context, args []string) error {
			if err := c.keepUnsent(ctx, args[0], force); err != nil {
				return err
			}
			return api.Delete(ctx, c.sidecar(), api.Path("/v1/logs/{}", args[0]))
		})
	forget.Flags().BoolVar(&force, "force", false, "also if it has unsent changes")
	return group("log", "Append to and read logs, online or not", c.logAppend(), c.logRead(), list, forget)
}

// keepUnsent refuses to delete changes that exist nowhere else, in one log or in all.
func (c *cli) keepUnsent(ctx context.Context, name string, force bool) error {
	if force {
		return nil
	}
	all, err := api.Get[localapi.LogList](ctx, c.sidecar(), "/v1/logs")
	for _, l := range all.Logs {
		if l.Unsent > 0 && (name == "" || name == l.Name) {
			refusal := protocol.Errorf(protocol.Conflict, "the log %s has unsent changes (%d), which this would delete", l.Name, l.Unsent)
			if l.Waiting > 0 {
				return refusal.WithHint("qmesh log read %s --json saves them, except any that are waiting (up to %d); then add --force",
					l.Name, min(l.Waiting, l.Unsent))
			}
			return refusal.WithHint("save them with: qmesh log read %s --json; then add --force", l.Name)
		}
	}
	return err
}

func (c *cli) logAppend() *cobra.Command {
	var change localapi.Change
	var data string
	var deps []string
	command := c.withJSON(c.command("append LOG [DOC]", "Add a change, and print its hash", `  qmesh log append sales --doc receipt-7 -d '{"total": 12.50}'
  qmesh log append prices --doc list --kind snapshot < prices.csv`,
		func(ctx context.Context, args []string) error {
			if len(args) > 1 && change.Doc == "" {
				change.Doc = args[1]
			} else if len(args) > 1 || change.Doc == "" {
				return misuse("name one document, with --doc ID")
			}
			if deps != nil {
				change.Deps = words(deps)
			}
			client, err := c.client(ctx)
			if err == nil {
				change.Payload, err = c.payload(ctx, data)
			}
			if err != nil {
				return err
			}
			hash, err := client.Append(ctx, args[0], change)
			switch {
			case err != nil:
				return err
			case c.json:
				return printJSON(c, localapi.Appended{Hash: hash})
			}
			return c.print(hash)
		}))
	flags := command.Flags()
	flags.StringVar(&change.Doc, "doc", "", "the document's `ID`")
	flags.StringVar((*string)(&change.Kind), "kind", "change", "`KIND`: create, change, snapshot or delete")
	flags.StringVarP(&data, "data", "d", "@-", "the payload: `DATA`, @FILE, or @- for standard input")
	flags.StringArrayVar(&deps, "deps", nil, "the `HASHES` that it builds on (default: the document's heads)")
	return command
}

func (c *cli) logRead() *cobra.Command {
	var query localapi.LogQuery
	var follow bool
	command := c.withJSON(c.command("read LOG", "Print the changes, each after those that it builds on",
		"  qmesh log read sales\n  qmesh log read sales --follow --json      # a line of JSON for each",
		func(ctx context.Context, args []string) error {
			client, err := c.client(ctx)
			if err != nil {
				return err
			}
			for warned := ""; ; {
				page, err := client.Read(ctx, args[0], query)
				switch {
				case follow && ctx.Err() != nil:
					return nil
				case follow && query.After != "" && outlast(ctx, err):
					continue
				case err != nil:
					return err
				case shortfall(page) != warned:
					if warned = shortfall(page); warned != "" {
						c.say("%s", printable(warned))
					}
				}
				if len(page.Changes) == 0 && !follow {
					c.explainEnd(page, query.After == "")
					return nil
				}
				if err := c.printChanges(page.Changes); err != nil {
					return err
				}
				if query.After = page.Cursor; follow {
					query.Wait = longPoll
				}
			}
		}))
	flags := command.Flags()
	flags.BoolVarP(&follow, "follow", "f", false, "go on with each new change")
	flags.StringVar(&query.Doc, "doc", "", "only the changes of the document with this `ID`")
	return command
}

// shortfall says why a reading lacks changes that the broker has, or is empty.
func shortfall(page localapi.ChangeList) string {
	switch {
	case page.WriteOnly:
		return "This machine may append to the log and not read it, so it gets only its own changes."
	case page.Error != nil:
		return "warning: the log is not in sync: " + page.Error.Message
	case page.MissingKeys != nil:
		return "warning: the log waits for keys from " + strings.Join(page.MissingKeys.Authors, ", ")
	}
	return ""
}

// explainEnd says why a reading is empty, or may have ended early.
func (c *cli) explainEnd(last localapi.ChangeList, empty bool) {
	if last.Behind > 0 {
		c.say("warning: this machine has not synced all of the log so far (%d to go)", last.Behind)
	}
	if last.Waiting > 0 {
		c.say("warning: some changes (%d) are left out, since they wait for their key or for a change that they build on", last.Waiting)
	}
	if empty && last.Behind == 0 && last.Waiting == 0 && !c.json {
		c.say("There are no such changes on this machine. To see its logs, run: qmesh log list")
	}
}

func (c *cli) printChanges(changes []localapi.Change) (err error) {
	for i := 0; i < len(changes) && err == nil; i++ {
		change := changes[i]
		if c.json {
			err = printJSONLine(c, change)
			continue
		}
		payload := strings.TrimSuffix(string(change.Payload), "\n")
		if change.Unreadable {
			payload = "(it does not decrypt)"
		} else if !utf8.ValidString(payload) || printable(payload) != payload {
			payload = strconv.Quote(payload)
		}
		err = c.printRow(strings.Join([]string{when(change.CreatedAt), change.Author, change.Doc, string(change.Kind), payload}, "  "))
	}
	return err
}
