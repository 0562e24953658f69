package events

import (
	"fmt"
	"sync"
	"time"
)

// A machine can cause the events of its devices at will, so these bound how many of each type reach the journal.
const (
	// maxPerChange is how many devices of one change get an event each. More share a summary.
	maxPerChange = 64
	// maxPerPeriod is how many a machine may raise in a period. Then a summary says that no more come until the next.
	maxPerPeriod = 250
	period       = 10 * time.Minute
)

// source is what has a ration.
type source struct {
	machineID string
	kind      Type
}

// ration counts what each source has put into the journal. It is safe for concurrent use.
type ration struct {
	mu    sync.Mutex
	since time.Time
	used  map[source]int // in the period that began then
}

// tally counts the rationed events of one change.
func tally(events []Event) map[source]int {
	counts := make(map[source]int)
	for _, event := range events {
		if event.Type.kind().audit == counted {
			counts[source{event.Data.MachineID, event.Type}]++
		}
	}
	return counts
}

// cost is how many entries of the journal so many events of one change take.
func cost(count int) int {
	if count > maxPerChange {
		return 1
	}
	return count
}

// fit returns what the journal takes of one change. It spends nothing, since the change may yet fail or be made again.
func (r *ration) fit(events []Event) (kept []Event) {
	counts, summed := tally(events), make(map[source]bool)
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.since) >= period {
		r.since, r.used = time.Now(), make(map[source]int)
	}
	for _, event := range events {
		from := source{event.Data.MachineID, event.Type}
		count, used := counts[from], r.used[from]
		switch last := used+cost(count) > maxPerPeriod; {
		case used > maxPerPeriod || summed[from]:
		case last || count > maxPerChange:
			kept, summed[from] = append(kept, event.summary(count, last)), true
		default:
			kept = append(kept, event)
		}
	}
	return kept
}

// spend notes a change that fit has seen, once that is stored.
func (r *ration) spend(events []Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for from, count := range tally(events) {
		r.used[from] += cost(count)
	}
}

// summary returns an event that stands for count like this one.
func (e Event) summary(count int, last bool) Event {
	state := "unhealthy"
	if e.Type == DeviceHealthy {
		state = "healthy again"
	}
	e.Text = fmt.Sprintf("%s reports %d of its devices as %s", e.Data.Subject(), count, state)
	if last {
		e.Text += fmt.Sprintf("; it does that so often that no more of these are sent for up to %.0f minutes", period.Minutes())
	}
	e.Data.Device, e.Data.DeviceType, e.Data.Devices = "", "", count
	return e
}
