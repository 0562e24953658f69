package repeats_test

import (
	"log/slog"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/cmd/internal/repeats"
)

var counts = regexp.MustCompile(`repeated=(\d+)`)

func TestAStormIsCountedAndHidesNothingElse(t *testing.T) {
	t.Parallel()
	for name, complain := range map[string]func(logger *slog.Logger, i int){
		"the same line":      func(logger *slog.Logger, _ int) { logger.With("listener", "a").Warn("storm", "error", "full") },
		"varying attributes": func(logger *slog.Logger, i int) { logger.Warn("storm", "port", i) },
		"varying numbers":    func(logger *slog.Logger, i int) { logger.Error("storm from port " + strconv.Itoa(i)) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const storm = 20_000
				log := new(meshtest.Log)
				handler := repeats.Count(slog.NewTextHandler(log, nil))
				logger := slog.New(handler)
				for i := range storm {
					complain(logger, i)
					time.Sleep(time.Millisecond)
				}
				logger.Error("news")
				meshtest.Contains(t, log.String(), "news", "repeated=")
				handler.Flush()

				lines := strings.Count(log.String(), "storm")
				told := lines
				for _, count := range counts.FindAllStringSubmatch(log.String(), -1) {
					n, _ := strconv.Atoi(count[1])
					told += n - 1
				}
				if lines > 25 || told != storm {
					t.Fatalf("%d lines tell of %d", lines, told)
				}
			})
		})
	}
}

func TestEventsAndRareWarningsAllPass(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		log := new(meshtest.Log)
		logger := slog.New(repeats.Count(slog.NewTextHandler(log, nil)))
		for range 50 {
			logger.Info("event")
		}
		for range 50 {
			logger.Warn("rare")
			time.Sleep(time.Minute)
		}
		meshtest.Equal(t, "the lines", strings.Count(log.String(), "\n"), 100)
	})
}
