package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/protocol/host"
)

// process is a program that runs.
type process[C Config] struct {
	Program[C]
	source  config.Source
	started Settings[C]
	level   slog.LevelVar
	logger  *slog.Logger
	// flushLog writes the counts of the lines that were held back.
	flushLog func()
	service  Service[C]
}

func (p Program[C]) serve(source config.Source) int {
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not take the daemon with it
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	r := &process[C]{Program: p, source: source}
	if status := r.open(ctx); status != 0 {
		return status
	}
	running, ended := context.WithCancel(context.Background())
	var tasks sync.WaitGroup
	tasks.Go(func() { supervise(running, r.service, ctx.Done()) })
	tasks.Go(func() { tuneRuntime(running) })
	tasks.Go(func() { r.reloadOn(ctx, hangups) })
	err := r.service.Run(ctx)
	stop()
	ended()
	tasks.Wait()
	r.flushLog()
	if err != nil {
		r.logger.Error("stopped: " + err.Error())
		return exitFailure
	}
	return 0
}

// open returns an exit status if the daemon cannot start.
func (r *process[C]) open(ctx context.Context) (status int) {
	passed, err := passedSockets()
	if err == nil {
		r.started, err = r.Load(r.source)
	}
	ignored := config.Ignored[Settings[C]](r.source)
	if err != nil {
		r.warnPlainly(ignored) // one may be the cause
		reportPlainly(fmt.Sprintf("%s: %v", r.Name, err))
		notifyStatus(err.Error())
		r.decline(passed)
		return exitConfig
	}
	level, json, _ := r.started.Logging.parse() // Load has checked them
	r.level.Set(level)
	r.logger, r.flushLog = newLogger(json, &r.level)
	r.warn(append(ignored, doubts(r.started.Own)...))
	if r.service, err = r.Open(ctx, r.started.Own, r.logger, passed); err == nil {
		return 0
	}
	r.logger.Error("cannot start: " + err.Error())
	notifyStatus(err.Error())
	r.decline(passed)
	for _, lasting := range []error{host.ErrDamaged, host.ErrTooNew, host.ErrWrongKey, os.ErrPermission, ErrPassedSockets} {
		if errors.Is(err, lasting) {
			return exitConfig
		}
	}
	return exitFailure
}

func (r *process[C]) warn(warnings []string) {
	for _, warning := range warnings {
		r.logger.Warn(warning)
	}
}

func (r *process[C]) reloadOn(ctx context.Context, hangups <-chan os.Signal) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
			r.reload(ctx)
			notify(systemd.SdNotifyReady)
		}
	}
}

func (r *process[C]) reload(ctx context.Context) {
	next, err := r.Load(r.source)
	if err == nil {
		err = r.service.Reload(ctx, next.Own)
	}
	if err != nil {
		r.logger.Error("the new config is refused, and the old settings stay: " + err.Error())
		return
	}
	level, _, _ := next.Logging.parse()
	r.level.Set(level)
	r.warn(doubts(next.Own))
	r.logger.Info("reloaded the config")
	applied := func(key string) bool { return key == "log_level" || slices.Contains(r.Reloadable, key) }
	if later := slices.DeleteFunc(config.Changed(r.started, next), applied); len(later) > 0 {
		r.logger.Warn("some changes need a restart", "keys", later)
	}
}
