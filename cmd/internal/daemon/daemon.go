// Package daemon is the life of a daemon process: flags, config, logging and signals.
package daemon

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"

	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/cmd/internal/version"
	"github.com/qmesh/qmesh/protocol/host"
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

// Service is a daemon that has opened its state and its sockets.
type Service[C Config] interface {
	Run(ctx context.Context) error
	Reload(ctx context.Context, config C) error
}

// Program describes a daemon.
type Program[C Config] struct {
	Name      string
	Summary   string
	EnvPrefix string
	Defaults  func() C
	// Reloadable are the keys that take effect without a restart.
	Reloadable []string
	Open       func(ctx context.Context, config C, logger *slog.Logger) (Service[C], error)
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
	settings, err := p.Load(source)
	switch {
	case err != nil && *check:
		return p.fail(err, exitFailure)
	case err != nil:
		return p.fail(err, exitConfig)
	case *check:
		fmt.Fprintln(os.Stderr, p.Name+": the config is good")
		return 0
	}
	return p.serve(source, settings)
}

func (p Program[C]) usage() string {
	return fmt.Sprintf(`%s

Usage:
  %s [--config FILE] [--check-config] [--version]

  --config FILE    read settings from this YAML file
  --check-config   check the settings, and exit
  --version        print the version, and exit

Each scalar setting can also come from the environment, such as %s_STATE_DIR.
SIGHUP reloads the config. SIGTERM lets calls finish, and then stops.
`, p.Summary, p.Name, p.EnvPrefix)
}

func (p Program[C]) fail(err error, status int) int {
	fmt.Fprintf(os.Stderr, "%s: %v\n", p.Name, err)
	return status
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

func (p Program[C]) serve(source config.Source, settings Settings[C]) int {
	var level slog.LevelVar
	configured, json, _ := settings.Logging.parse() // Load has checked them
	level.Set(configured)
	logger := newLogger(os.Stderr, json, &level)

	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not take the daemon with it
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	service, err := p.Open(ctx, settings.Own, logger)
	if err != nil {
		logger.Error("cannot start: " + err.Error())
		if errors.Is(err, host.ErrDamaged) || errors.Is(err, host.ErrTooNew) || errors.Is(err, os.ErrPermission) {
			return exitConfig
		}
		return exitFailure
	}
	var tasks sync.WaitGroup
	tasks.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangups:
				p.reload(ctx, service, source, settings, logger, &level)
			}
		}
	})
	err = service.Run(ctx)
	stop()
	tasks.Wait()
	if err != nil {
		logger.Error("stopped: " + err.Error())
		return exitFailure
	}
	return 0
}

func (p Program[C]) reload(ctx context.Context, service Service[C], source config.Source, started Settings[C], logger *slog.Logger, level *slog.LevelVar) {
	next, err := p.Load(source)
	if err == nil {
		err = service.Reload(ctx, next.Own)
	}
	if err != nil {
		logger.Error("the new config is refused, and the old settings stay: " + err.Error())
		return
	}
	configured, _, _ := next.Logging.parse()
	level.Set(configured)
	logger.Info("reloaded the config")
	applied := func(key string) bool { return key == "log_level" || slices.Contains(p.Reloadable, key) }
	if later := slices.DeleteFunc(config.Changed(started, next), applied); len(later) > 0 {
		logger.Warn("some changes need a restart", "keys", later)
	}
}
