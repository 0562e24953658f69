package calls

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/protocol/meter"
)

// notableTime is the least that a handling sidecar tells the caller's of, so that a quick answer carries nothing more.
const notableTime = 10 * time.Millisecond

// stage is a part of the time until an answer begins.
type stage int

const (
	// Of a call that this machine makes.
	awaitingLink stage = iota
	findingRoutes
	sealing
	beingRefused // by devices that did not take it
	awaitingAnswer
	// Of one that it handles.
	opening
	reachingApp // a connection to it, or its next poll
	handling
	stages
)

// stopwatch shares a call's time out among the stages. It allocates nothing, and reads the clock once for each.
type stopwatch struct {
	began   time.Time
	current stage
	total   time.Duration // up to the start of the current stage
	spent   [stages]time.Duration
}

func startStopwatch(first stage) stopwatch { return stopwatch{began: time.Now(), current: first} }

// enter ends the current stage.
func (w *stopwatch) enter(next stage) {
	now := time.Since(w.began)
	w.spent[w.current] += now - w.total
	w.current, w.total = next, now
}

// stop returns the whole time.
func (w *stopwatch) stop() time.Duration {
	w.enter(w.current)
	return w.total
}

// refused takes the wait for a device that did not take the call out of that for the answer.
func (w *stopwatch) refused() {
	if w.current == awaitingAnswer {
		w.current = beingRefused
	}
	w.enter(findingRoutes)
}

// isLogged reports whether a call that has taken so long is written to the log.
func isLogged(logger *slog.Logger, slow, took time.Duration) bool {
	return slow > 0 && took > slow || logger.Enabled(context.Background(), slog.LevelDebug)
}

func timeAttr(key string, d time.Duration) slog.Attr {
	return slog.String(key, d.Round(100*time.Microsecond).String())
}

func (o *outbound) logSlow(ctx context.Context, err error) {
	o.Metrics.Slow()
	spent, last := &o.watch.spent, cmp.Or(o.last, new(protocol.Route))
	attrs := []slog.Attr{
		slog.String("request_id", o.RequestID), slog.String("app", o.app), slog.String("to", o.To.String()), slog.String("message", o.Message),
		slog.String("machine", last.Machine), slog.String("device", last.Device), slog.String("outcome", meter.Outcome(outcome(err))),
		timeAttr("took", o.watch.total), timeAttr("link", spent[awaitingLink]), timeAttr("routes", spent[findingRoutes]),
		timeAttr("seal", spent[sealing]), timeAttr("refusals", spent[beingRefused]), timeAttr("answer", spent[awaitingAnswer]),
	}
	if far := min(o.farEnd, spent[awaitingAnswer]); far > 0 {
		attrs = append(attrs, timeAttr("far_end", far), timeAttr("travel", spent[awaitingAnswer]-far))
	}
	o.Logger.LogAttrs(ctx, slog.LevelWarn, "made a slow call", attrs...)
}

func (c *Callee) logSlow(in *inbound, err error) {
	c.metrics.Slow()
	spent := &in.watch.spent
	upload := min(in.upload.waited(), spent[handling])
	c.logger.LogAttrs(in.Context(), slog.LevelWarn, "handled a slow call",
		slog.String("request_id", in.RequestID), slog.String("from", in.From.Machine), slog.String("device", in.Target.Device),
		slog.String("message", in.Type), slog.String("outcome", meter.Outcome(err)),
		timeAttr("took", in.watch.total), timeAttr("open", spent[opening]), timeAttr("connect", spent[reachingApp]),
		timeAttr("upload", upload), timeAttr("handler", spent[handling]-upload))
}

// Reached implements apps.Progress.
func (in *inbound) Reached() { in.watch.enter(handling) }

// timeToTell is what the caller's sidecar hears of the time that the call has taken here.
func (in *inbound) timeToTell() time.Duration {
	if in.watch.total >= notableTime {
		return in.watch.total
	}
	return 0
}

// timedStream adds up how long a handler waits for the caller's body.
type timedStream struct {
	http1.Stream

	mu    sync.Mutex
	total time.Duration
	since time.Time // zero between two reads
}

func (s *timedStream) Next() ([]byte, error) {
	s.mu.Lock()
	s.since = time.Now()
	s.mu.Unlock()
	piece, err := s.Stream.Next()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total, s.since = s.total+time.Since(s.since), time.Time{}
	return piece, err
}

// waited is 0 for a nil stream.
func (s *timedStream) waited() time.Duration {
	if s == nil {
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.since.IsZero() {
		return s.total
	}
	return s.total + time.Since(s.since)
}
