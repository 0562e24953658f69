package events

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol/pki"
)

// JournalPrefix starts the records that wait for the webhooks' dispatcher. Each is the []Event of one transaction.
const JournalPrefix = "events/"

// Stream is safe for concurrent use. A nil one drops every event.
type Stream struct {
	Audit  *audit.Log
	Logger *slog.Logger
	// Count is told the type of each event.
	Count func(Type)
	// Wanted reports whether a webhook takes a type. Other events stay out of the journal.
	Wanted func(Type) bool

	ration ration

	mu   sync.Mutex
	last int64 // the time of the latest ID, so that IDs rise even if the clock stands or steps back
}

// Changes returns the writes that record events: one for all of them, and one more for each that the audit log lists. They
// belong in the transaction of the cause, so that no crash parts the two. Announce must follow its commit.
func (s *Stream) Changes(events []Event) (changes []store.Change) {
	if s == nil {
		return nil
	}
	var journal []Event
	for _, event := range events {
		if event.Type.kind().audit == listed {
			changes = append(changes, s.Audit.Change(event.entry()))
		}
	}
	for _, event := range s.ration.fit(events) {
		if s.Wanted(event.Type) {
			journal = append(journal, s.stamp(event))
		}
	}
	if journal != nil {
		changes = append(changes, store.Put(JournalPrefix+journal[0].ID, journal))
	}
	return changes
}

func (s *Stream) stamp(event Event) Event {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	s.last = max(s.last+1, now.UnixNano())
	event.ID, event.Time = fmt.Sprintf("%016x%s", s.last, pki.NewID(4)), now.UTC().Truncate(time.Millisecond)
	return event
}

// Announce logs and counts events that are stored.
func (s *Stream) Announce(events []Event) {
	if s == nil {
		return
	}
	s.ration.spend(events)
	for _, event := range events {
		s.Count(event.Type)
		switch kind := event.Type.kind(); kind.audit {
		case listed:
			s.Logger.Log(context.Background(), kind.level, string(event.Type), "machine", event.Data.Machine, "detail", event.Text)
		case counted:
			s.Audit.Count(event.entry())
		case byCause:
		}
	}
}

func (e Event) entry() audit.Event {
	machine := audit.Subject{Name: e.Data.Machine, ID: e.Data.MachineID}
	entry := audit.Event{Actor: audit.Broker, Action: string(e.Type), Machine: machine, Outcome: audit.OK, Detail: e.Text}
	if e.Type.kind().audit == counted { // so that it uses up its own share of the log
		entry.Actor = machine
	}
	return entry
}
