package protocol

import (
	"regexp"
	"strings"
	"unicode"
)

// quotes are the pairs that shells, chats and word processors put around a value.
var quotes = [][2]string{{`"`, `"`}, {"'", "'"}, {"`", "`"}, {"“", "”"}, {"‘", "’"}, {"„", "“"}, {"«", "»"}, {"<", ">"}}

// sentenceEnd is what follows a value that was copied from the end of a sentence.
const sentenceEnd = ".,;!)"

var (
	// madeToken matches the tokens that a broker makes. They hold no punctuation and ignore case, unlike one from a config.
	madeToken = regexp.MustCompile(`^(?i)q[pt]1[a-z0-9]{40,}$`)
	comment   = regexp.MustCompile(`(^|\s)#`)
)

func isBlank(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

// cutQuoted returns what stands between the quotes with which text starts, and what follows them.
func cutQuoted(text string) (inner, rest string, ok bool) {
	for _, pair := range quotes {
		if opened, ok := strings.CutPrefix(text, pair[0]); ok {
			return strings.Cut(opened, pair[1])
		}
	}
	return "", "", false
}

// Unquote returns a value without what pasting brings along: white space, invisible characters, and quotes around the
// whole of it. A token that a broker has made also loses the punctuation of the sentence that it stood in.
func Unquote(pasted string) string {
	text := strings.TrimFunc(pasted, isBlank)
	if inner, rest, ok := cutQuoted(text); ok && strings.Trim(rest, sentenceEnd) == "" {
		text = strings.TrimFunc(inner, isBlank)
	}
	if token := strings.TrimRight(text, sentenceEnd); madeToken.MatchString(token) {
		return strings.ToLower(token)
	}
	return text
}

// TokenLines returns the values in a file that has one a line, each as Unquote gives it. As in YAML, a # outside quotes
// starts a comment if it begins the line or follows a space.
func TokenLines(text string) []string {
	values := []string{}
	for line := range strings.Lines(text) {
		line = strings.TrimFunc(line, isBlank)
		unquoted := 0
		if _, rest, ok := cutQuoted(line); ok {
			unquoted = len(line) - len(rest)
		}
		if at := comment.FindStringIndex(line[unquoted:]); at != nil {
			line = line[:unquoted+at[0]]
		}
		if value := Unquote(line); value != "" {
			values = append(values, value)
		}
	}
	return values
}
