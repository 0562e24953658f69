// Package cli is the qmesh command. Data goes to standard output, and all else to standard error.
package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/cmd/internal/version"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/operator"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// cli is what every command works with.
type cli struct {
	in       io.Reader
	lines    *bufio.Reader // of in, once passwords are read from it
	out, log io.Writer
	socket   string
	json     bool
	running  bool // the arguments were accepted
}

// usageError is a fault in the arguments that only the command itself can see.
type usageError struct{ error }

func misuse(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Main runs a command line and returns its exit status.
func Main(args []string, in io.Reader, out, log io.Writer) int {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	c := &cli{in: in, out: out, log: log}
	for _, warning := range config.IgnoredByCLI() {
		c.say("warning: %s", warning)
	}
	root := c.root()
	root.SetArgs(args)
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	c.say("qmesh: %s", describeError(err))
	if _, misused := errors.AsType[usageError](err); misused || !c.running {
		c.say("usage: %s\nhint: see: %s --help", command.UseLine(), command.CommandPath())
		return exitUsage
	}
	if failure, ok := errors.AsType[*localapi.Error](err); ok && failure.Hint != "" {
		c.say("hint: %s", printable(failure.Hint))
	}
	if id := requestIDOf(err); id != "" {
		c.say("request ID: %s", id)
	}
	return exitFailure
}

// describeError indents every line after the first, so that a cause which another machine has worded cannot pass for
// a hint of this program's.
func describeError(err error) lines {
	text := strings.TrimSpace(err.Error())
	if _, remote := errors.AsType[*localapi.Error](err); remote {
		text = printable(text)
	}
	return lines(strings.ReplaceAll(text, "\n", "\n    "))
}

// Commands returns the tree of commands, for the manual page.
func Commands() *cobra.Command { return new(cli).root() }

func (c *cli) root() *cobra.Command {
	root := group("qmesh", "Call programs on machines that cannot reach each other")
	root.Version, root.SilenceErrors, root.SilenceUsage = version.String(), true, true
	root.SetVersionTemplate("qmesh {{.Version}}\n")
	root.Example = `  qmesh demo                                  # see a whole mesh work on this host
  qmesh up hub.example.com                    # on a machine: show a code
  qmesh admin code approve BCDF-GHJK          # on the broker: let it in
  qmesh login https://hub.example.com:4433    # on any host: use qmesh admin from there
  qmesh call @printer print -d @label.zpl     # on any machine: make a call`
	root.SetIn(c.in)
	root.SetOut(c.out)
	root.SetErr(c.log)
	root.PersistentFlags().StringVar(&c.socket, "socket", "", "the daemon's socket `PATH` (default $QMESH_SOCKET, or "+localapi.DefaultSocket+")")
	root.AddCommand(
		c.demo(), c.up(), c.status(), c.doctor(), c.ping(), c.renew(), c.reset(), c.selfAuthorize(),
		c.call(), c.device(), c.serve(), c.forward(), c.logs(), c.secrets(), c.account(), c.admin(),
		c.operatorLogin(), c.operatorLogout(),
	)
	return root
}

// group returns a command that only holds others.
func group(use, short string, children ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{Use: use + " COMMAND", Short: short, DisableFlagsInUseLine: true, SuggestionsMinimumDistance: 2}
	command.Args = cobra.ArbitraryArgs
	command.RunE = func(command *cobra.Command, args []string) error {
		if len(args) == 0 {
			command.SetOut(command.ErrOrStderr())
			_ = command.Help()
			return misuse("a command is missing")
		}
		if near := command.SuggestionsFor(args[0]); len(near) > 0 {
			return misuse("there is no command %q; did you mean %q?", args[0], near[0])
		}
		return misuse("there is no command %q", args[0])
	}
	command.AddCommand(children...)
	return command
}

// command returns one that takes the arguments its use line names: WORD is required, [WORD] optional, and ... repeats.
func (c *cli) command(use, short, example string, run func(ctx context.Context, args []string) error) *cobra.Command {
	words := strings.Fields(use)[1:]
	return &cobra.Command{
		Use: use, Short: short, Example: example,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < len(words) && words[len(args)][0] != '[' {
				return fmt.Errorf("%s is missing", strings.TrimSuffix(words[len(args)], "..."))
			}
			if len(args) > len(words) && !strings.Contains(use, "...") {
				return errors.New("there are too many arguments")
			}
			return nil
		},
		RunE: func(command *cobra.Command, args []string) error {
			c.running = true
			return run(command.Context(), args)
		},
	}
}

func (c *cli) withJSON(command *cobra.Command) *cobra.Command {
	command.Flags().BoolVar(&c.json, "json", false, "print JSON")
	return command
}

func (c *cli) sidecar() *api.Client {
	return api.New(cmp.Or(c.socket, os.Getenv("QMESH_SOCKET"), localapi.DefaultSocket))
}

// broker returns the way to the admin API: a socket that is named, the broker's own if this user may open it, a
// login, and else the sidecar.
func (c *cli) broker() *api.Client {
	if cmp.Or(c.socket, os.Getenv("QMESH_SOCKET")) != "" {
		return c.sidecar()
	}
	return findAdminAPI(localapi.DefaultAdminSocket, localapi.DefaultSocket)
}

func findAdminAPI(hub, sidecar string) *api.Client {
	closed := unix.Access(hub, unix.W_OK)
	switch login, err := operator.Load(); {
	case closed != nil && err != nil:
		return api.Failing(err)
	case closed != nil && login != nil:
		return api.Over(login.URL, login)
	case !errors.Is(closed, os.ErrNotExist):
		return api.New(hub)
	case errors.Is(unix.Access(sidecar, unix.F_OK), os.ErrNotExist):
		return api.Failing(protocol.Errorf(protocol.Unauthenticated, "there is no login, and no daemon's socket on this host").
			WithHint("run: qmesh login URL; or on the hub, start the broker, or name its socket with --socket"))
	}
	return api.New(sidecar)
}
