package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"
)

// say writes to the user. Any argument may come from another machine, so only the format can start a line.
func (c *cli) say(format string, args ...any) {
	tamed := make([]any, len(args))
	for i, argument := range args {
		tamed[i] = tame(argument)
	}
	_, _ = fmt.Fprintln(c.log, fmt.Sprintf(format, tamed...))
}

func (c *cli) print(line string) error {
	_, err := fmt.Fprintln(c.out, printable(line))
	return err
}

func printJSON[T any](c *cli, value T) error {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := fmt.Fprint(c.out, printableJSON(text.String()))
	return err
}

func printJSONLine[T any](c *cli, value T) error {
	line, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return c.print(printableJSON(string(line)))
}

// table prints aligned rows. An empty cell shows as a dash. It writes once, so that commands that share a pipe
// do not mix their cells.
func (c *cli) table(rows [][]string) error {
	var text bytes.Buffer
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = cmp.Or(printable(cell), "-")
		}
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // a buffer takes it all
	}
	_ = w.Flush()
	_, err := text.WriteTo(c.out)
	return err
}

// listing prints a list as JSON or as a table, or says how to begin if it is empty.
func listing[L, T any](c *cli, list L, entries []T, empty, header string, row func(T) []string) error {
	if c.json {
		return printJSON(c, list)
	}
	if len(entries) == 0 {
		c.say("%s", lines(empty))
		return nil
	}
	rows := [][]string{strings.Fields(header)}
	for _, entry := range entries {
		rows = append(rows, row(entry))
	}
	return c.table(rows)
}

func when(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05") }

func commas(words []string) string { return strings.Join(words, ",") }

func yesNo(yes bool) string {
	if yes {
		return "yes"
	}
	return "no"
}
