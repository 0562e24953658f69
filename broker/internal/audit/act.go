package audit

import (
	"context"

	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// Begin records an act that takes time and changes no record, such as a backup. Its outcome is unknown until end is
// called, and stays so after a crash. A store that takes no write does not stop the act: the event waits in memory.
func (l *Log) Begin(ctx context.Context, actor Subject, action, detail string) (end func(cause error)) {
	event := new(Event{Actor: actor, Action: action, Detail: detail}.clipped())
	event.ID, event.Count = l.newID(), 1
	l.size.Add(int64(store.Size(event.write())))
	l.Announce(Event{Actor: event.Actor, Action: action + " begins"})
	l.settle(ctx, event, string(protocol.OutcomeUnknown), event.Detail)
	return func(cause error) {
		outcome, detail := OK, event.Detail
		if cause != nil {
			failure := protocol.AsError(cause)
			outcome, detail = string(failure.Code), protocol.Clip(failure.Message, maxText)
		}
		l.settle(ctx, event, outcome, detail)
		l.Announce(*event)
	}
}

func (l *Log) settle(ctx context.Context, event *Event, outcome, detail string) {
	t := &l.tally
	t.flushing.Lock()
	defer t.flushing.Unlock()
	event.Outcome, event.Detail = outcome, detail
	if _, err := l.store.Commit(context.WithoutCancel(ctx), nil, []store.Change{event.write()}); err != nil {
		t.putBack(map[*Event]struct{}{event: {}})
	}
}
