package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"golang.org/x/term"
	"golang.org/x/text/runes"
	"golang.org/x/text/transform"
)

func (c *cli) say(format string, args ...any) { _, _ = fmt.Fprintf(c.log, format+"\n", args...) }

func (c *cli) print(line string) error {
	_, err := fmt.Fprintln(c.out, line)
	return err
}

func printJSON[T any](c *cli, value T) error {
	encoder := json.NewEncoder(c.out)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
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
		c.say("%s", empty)
		return nil
	}
	rows := [][]string{strings.Fields(header)}
	for _, entry := range entries {
		rows = append(rows, row(entry))
	}
	return c.table(rows)
}

// harmless replaces what a terminal would act on, so that text from another machine stays text.
func harmless(r rune) rune {
	if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
		return unicode.ReplacementChar
	}
	return r
}

func harmlessInLines(r rune) rune {
	if r == '\n' || r == '\t' {
		return r
	}
	return harmless(r)
}

func printable(text string) string      { return strings.Map(harmless, text) }
func printableLines(text string) string { return strings.Map(harmlessInLines, text) }

// copyOut passes a body on unchanged, unless a terminal would take it for commands.
func (c *cli) copyOut(body io.Reader) error {
	if !isTerminal(c.out) {
		_, err := io.Copy(c.out, body)
		return err
	}
	tame := transform.Chain(runes.Remove(runes.Predicate(func(r rune) bool { return r == '\r' })), runes.Map(harmlessInLines))
	last := &lastByte{Writer: c.out, last: '\n'}
	_, err := io.Copy(last, transform.NewReader(body, tame))
	if last.last != '\n' {
		c.say("")
	}
	return err
}

type lastByte struct {
	io.Writer
	last byte
}

func (w *lastByte) Write(p []byte) (int, error) {
	if len(p) > 0 {
		w.last = p[len(p)-1]
	}
	return w.Writer.Write(p)
}

func isTerminal[T any](stream T) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func when(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05") }

func commas(words []string) string { return strings.Join(words, ",") }

func yesNo(yes bool) string {
	if yes {
		return "yes"
	}
	return "no"
}
