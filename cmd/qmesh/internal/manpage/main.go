//go:build manpage

// Manpage prints qmesh(1) from the CLI's own help, so that the two cannot differ. Its build tag keeps it out of
// "go install ./cmd/...".
package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/cli"
)

const head = `.TH QMESH 1 "" qmesh "User Commands"
.SH NAME
qmesh \- call programs on machines that cannot reach each other
.SH SYNOPSIS
.B qmesh
.RB [ \-\-socket
.IR PATH ]
.I COMMAND
.SH DESCRIPTION
The socket is that of \fB\-\-socket\fR, else \fBQMESH_SOCKET\fR, else the sidecar's. Without either, \fBqmesh admin\fR takes
the broker's if this user may open it, else the login from \fBqmesh login\fR, else the sidecar's.
Data goes to standard output, and all else to standard error.
.SH COMMANDS
`

const tail = `.SH EXIT STATUS
0, 1 for a failure, and 2 for wrong usage.
.SH FILES
.TP
.I ~/.config/qmesh/operator.json
The login, unless \fBQMESH_OPERATOR_FILE\fR names another file. Whoever reads it acts as the operator.
.SH SEE ALSO
.BR qmesh\-sidecar (8),
.BR qmesh\-broker (8)
`

func main() {
	fmt.Print(head)
	describe(cli.Commands())
	fmt.Print(tail)
}

func describe(command *cobra.Command) {
	for _, child := range command.Commands() {
		describe(child)
	}
	if command.HasSubCommands() {
		return
	}
	fmt.Printf(".SS %s\n%s.\n", roff(strings.TrimSuffix(command.UseLine(), " [flags]")), roff(command.Short))
	if command.Long != "" {
		fmt.Printf(".PP\n%s\n", roff(command.Long))
	}
	command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(flag)
		names := "--" + flag.Name
		if flag.Shorthand != "" {
			names = "-" + flag.Shorthand + ", " + names
		}
		fmt.Printf(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(names), roff(value), roff(usage))
	})
	fmt.Printf(".PP\n.EX\n%s\n.EE\n", roff(command.Example))
}

var escapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n.", "\n\\&.")

func roff(text string) string { return `\&` + escapes.Replace(text) }
