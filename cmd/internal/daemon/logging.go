package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"strings"
	"sync"

	"github.com/qmesh/qmesh/cmd/internal/repeats"
)

// Logging is the settings that both daemons have.
type Logging struct {
	Format string `config:"log_format"`
	Level  string `config:"log_level"`
}

func (l Logging) parse() (level slog.Level, json bool, err error) {
	format := strings.ToLower(cmp.Or(l.Format, "text"))
	if format != "text" && format != "json" {
		err = fmt.Errorf("log_format: %.40q is neither text nor json", l.Format)
	}
	if level.UnmarshalText([]byte(cmp.Or(l.Level, "info"))) != nil {
		err = errors.Join(err, fmt.Errorf("log_level: %.40q is none of debug, info, warn and error", l.Level))
	}
	return level, format == "json", err
}

// newLogger also takes over the standard logger, which libraries write to.
func newLogger(json bool, level slog.Leveler) (logger *slog.Logger, flush func()) {
	out, options := io.Writer(os.Stderr), &slog.HandlerOptions{Level: level}
	if toJournal() {
		out = journalWriter{out}
		options.ReplaceAttr = func(_ []string, attribute slog.Attr) slog.Attr {
			if attribute.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return attribute
		}
	}
	var handler slog.Handler = slog.NewTextHandler(out, options)
	if json {
		handler = slog.NewJSONHandler(out, options)
	}
	counting := repeats.Count(handler)
	logger = slog.New(counting)
	log.SetFlags(0)
	log.SetOutput(&libraryLog{logger: logger})
	return logger, counting.Flush
}

type libraryLog struct {
	logger     *slog.Logger
	bufferHint sync.Once
}

func (l *libraryLog) Write(line []byte) (int, error) {
	if text := strings.TrimSpace(string(line)); !strings.Contains(text, "UDP-Buffer-Sizes") {
		l.logger.Warn(text)
	} else {
		l.bufferHint.Do(func() {
			l.logger.Info("the UDP buffers are small, which works but slows large transfers",
				"run", "sysctl -w net.core.rmem_max=7500000 net.core.wmem_max=7500000")
		})
	}
	return len(line), nil
}
