package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/term"
	"golang.org/x/text/runes"
	"golang.org/x/text/transform"
)

// isCommand reports whether a terminal may act on a character, or start a new line at it.
func isCommand(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// harmless replaces what a terminal would act on, so that text from another machine stays text.
func harmless(r rune) rune {
	if isCommand(r) {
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

// lines is text whose line ends are this program's own, and which say therefore keeps.
type lines string

// tame returns an argument of say in a form that stays on its line.
func tame(argument any) any {
	switch text := argument.(type) {
	case lines:
		return printableLines(string(text))
	case string:
		return printable(text)
	}
	if text := fmt.Sprint(argument); printable(text) != text {
		return printable(text)
	}
	return argument
}

// printableJSON escapes the commands that JSON allows in a string, such as U+009B. The value stays the same.
func printableJSON(text string) string {
	var safe strings.Builder
	for _, r := range text {
		if r < ' ' || !isCommand(r) {
			safe.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	return safe.String()
}

// printRow prints one row of a list whose cells others have written. Where a terminal would wrap it, the rest is
// indented, since padding could otherwise start a row in another's name.
func (c *cli) printRow(row string) error {
	const indent = "    "
	width, used := terminalWidth(c.out), 0
	var folded strings.Builder
	for _, r := range printable(row) {
		cells := 1
		if r >= utf8.RuneSelf {
			cells = 2 // at most; terminals disagree on which are wide
		}
		if used += cells; width > 2*len(indent) && used > width {
			folded.WriteString("\n" + indent)
			used = len(indent) + cells
		}
		folded.WriteRune(r)
	}
	_, err := fmt.Fprintln(c.out, folded.String())
	return err
}

// terminalWidth returns 0 for what is no terminal.
func terminalWidth(out io.Writer) (width int) {
	if file, ok := out.(*os.File); ok {
		width, _, _ = term.GetSize(int(file.Fd()))
	}
	return width
}

// copyOut passes a body on unchanged, unless a terminal would take it for commands.
func (c *cli) copyOut(body io.Reader) error {
	if !isTerminal(c.out) {
		_, err := io.Copy(c.out, body)
		return err
	}
	safe := transform.Chain(runes.Remove(runes.Predicate(func(r rune) bool { return r == '\r' })), runes.Map(harmlessInLines))
	last := &lastByte{Writer: c.out, last: '\n'}
	_, err := io.Copy(last, transform.NewReader(body, safe))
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
