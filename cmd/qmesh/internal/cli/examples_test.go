package cli

import (
	"errors"
	"html"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// arguments lets a shell split the line, as it would for someone who pastes it. Redirections and pipes are left out.
func arguments(t *testing.T, line string) []string {
	t.Helper()
	line = regexp.MustCompile(` [<>|] .*`).ReplaceAllString(line, "")
	words, err := exec.CommandContext(t.Context(), "sh", "-c", `printf '%s\0' `+line).Output()
	if err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	return strings.Split(strings.TrimSuffix(string(words), "\x00"), "\x00")[1:]
}

// checkUsage takes a line as far as the command would go before it acts.
func checkUsage(t *testing.T, line string) {
	t.Helper()
	command, rest, err := Commands().Find(arguments(t, line))
	if err == nil {
		err = command.ParseFlags(rest)
	}
	if err == nil {
		err = errors.Join(command.ValidateArgs(command.Flags().Args()), command.ValidateRequiredFlags())
	}
	if err != nil || command.HasSubCommands() || regexp.MustCompile(`   [^ #]`).MatchString(line) { // the last is a remark that is no comment
		t.Errorf("%s: it is no whole command: %v", line, err)
	}
}

func TestEveryExampleCanBePasted(t *testing.T) {
	t.Parallel()
	var examples []string
	collect := func(pattern, text string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			examples = append(examples, html.UnescapeString(match[1]))
		}
	}
	const indented = `(?m)^ +(?:sudo )?(qmesh .*)$`
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		collect(indented, command.Example)
		for _, child := range command.Commands() {
			visit(child)
		}
	}
	visit(Commands())
	pages, err := filepath.Glob("../../../../broker/internal/console/pages/*.html")
	if err != nil || len(pages) == 0 || len(examples) == 0 {
		t.Fatalf("found %d pages and %d examples: %v", len(pages), len(examples), err)
	}
	for _, path := range append(pages, "../../../../README.md") {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		collect(indented, string(text))
		collect(`(?:run|try|with)(?: |<br>)<code>(?:sudo )?(qmesh [^<]*)</code>(?:\.|</p>)`, string(text))
	}
	for _, line := range examples {
		checkUsage(t, line)
	}
}
