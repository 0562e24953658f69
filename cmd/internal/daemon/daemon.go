// Package daemon is the life of a daemon process: flags, config, logging, signals and systemd.
package daemon

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/cmd/internal/version"
)

// The exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
	// exitConfig is EX_CONFIG: a fault that a restart would not mend.
	exitConfig = 78
)

// Config is a daemon's own settings.
type Config interface{ Validate() error }

// doubts returns what a config has to say about settings that work, and are seldom meant.
func doubts(settings Config) []string {
	if wary, ok := settings.(interface{ Warnings() []string }); ok {
		return wary.Warnings()
	}
	return nil
}

// Service is a daemon that has opened its state and its sockets.
type Service[C Config] interface {
	Run(ctx context.Context) error
	Reload(ctx context.Context, config C) error
	Ready() <-chan struct{}
	// Check returns once the daemon has shown that it is not stuck.
	Check(ctx context.Context) error
	// Summary says in a line how it does.
	Summary() string
}

// Program describes a daemon.
type Program[C Config] struct {
	Name    string
	Summary string
	// MoreUsage is a further line under "Usage".
	MoreUsage string
	EnvPrefix string
	Defaults  func() C
	// Reloadable are the keys that take effect without a restart.
	Reloadable []string
	Open       func(ctx context.Context, config C, logger *slog.Logger, passed Passed) (Service[C], error)
}

// Settings is all that a daemon's config holds.
type Settings[C Config] struct {
	Own     C       `config:",squash"`
	Logging Logging `config:",squash"`
}

// Main runs the program and returns its exit status.
func (p Program[C]) Main(args []string) int {
	source := config.Source{EnvPrefix: p.EnvPrefix}
	flags := flag.NewFlagSet(p.Name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&source.File, "config", "", "")
	check, showVersion := flags.Bool("check-config", false, ""), flags.Bool("version", false, "")
	err := flags.Parse(args)
	if err == nil && flags.NArg() > 0 {
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}
	switch {
	case errors.Is(err, flag.ErrHelp):
		fmt.Print(p.usage())
		return 0
	case err != nil:
		fmt.Fprintf(os.Stderr, "%s: %v\n\n%s", p.Name, err, p.usage())
		return exitUsage
	case *showVersion:
		fmt.Println(p.Name, version.String())
		return 0
	}
	if !*check {
		return p.serve(source)
	}
	settings, err := p.Load(source)
	p.warnPlainly(config.Ignored[Settings[C]](source))
	if err != nil {
		reportPlainly(fmt.Sprintf("%s: %v", p.Name, err))
		return exitFailure
	}
	p.warnPlainly(doubts(settings.Own))
	fmt.Fprintln(os.Stderr, p.Name+": the config is good")
	return 0
}

func (p Program[C]) warnPlainly(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintf(os.Stderr, "%s: warning: %s\n", p.Name, warning)
	}
}

func (p Program[C]) usage() string {
	return fmt.Sprintf(`%s

Usage:
  %s [--config FILE] [--check-config] [--version]%s

  --config FILE    read settings from this YAML file
  --check-config   check the settings, and exit
  --version        print the version, and exit

Each scalar setting can also come from the environment, such as %s_STATE_DIR.
SIGHUP reloads the config. SIGTERM lets calls finish, and then stops.
`, p.Summary, p.Name, p.MoreUsage, p.EnvPrefix)
}

// Load returns the settings, checked.
func (p Program[C]) Load(source config.Source) (Settings[C], error) {
	settings := Settings[C]{Own: p.Defaults()}
	if err := config.Load(source, &settings); err != nil {
		return settings, err
	}
	_, _, err := settings.Logging.parse()
	return settings, source.Blame(errors.Join(settings.Own.Validate(), err))
}
