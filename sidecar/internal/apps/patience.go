package apps

import (
	"strconv"
	"strings"
	"time"
)

const (
	// assumedPatience is what any server is taken to have.
	assumedPatience = 100 * time.Millisecond
	// leastPatience keeps a busy server's connections in use after it has closed one for a reason of its own.
	leastPatience = 20 * time.Millisecond
	// closingMemory is how long an early close counts. It may have been a restart.
	closingMemory = time.Minute
)

// patience learns how long an app keeps an idle connection. A request that crosses the app's close cannot be sent
// again, so a connection is used only well within a time that the app has shown or stated.
type patience struct {
	shown  time.Duration  // the greatest age of a connection that was found open
	stated *time.Duration // in a Keep-Alive header

	closedAfter time.Duration // the least age of a connection that was found closed lately
	closedAt    time.Time
}

// covers reports whether a connection that has been idle so long is safe to use. The margin is for the app's clock,
// which starts before the answer has been read here.
func (p *patience) covers(idle time.Duration) bool {
	limit := max(p.shown, assumedPatience)
	if p.stated != nil {
		limit = *p.stated
	}
	if !p.closedAt.IsZero() && time.Since(p.closedAt) < closingMemory {
		limit = min(limit, max(p.closedAfter*2/3, leastPatience))
	}
	return idle < limit-limit/4
}

func (p *patience) sawOpen(idle time.Duration) { p.shown = max(p.shown, idle) }

func (p *patience) sawClosed(idle time.Duration) {
	if idle < p.closedAfter || time.Since(p.closedAt) >= closingMemory {
		p.closedAfter, p.closedAt = idle, time.Now()
	}
	p.shown = min(p.shown, idle*2/3)
}

// hear takes the value of a Keep-Alive header, such as "timeout=5, max=100".
func (p *patience) hear(keepAlive string) {
	for parameter := range strings.SplitSeq(keepAlive, ",") {
		name, value, _ := strings.Cut(parameter, "=")
		seconds, err := strconv.ParseUint(strings.Trim(value, ` "`), 10, 32)
		if err == nil && strings.EqualFold(strings.TrimSpace(name), "timeout") {
			p.stated = new(time.Duration(seconds) * time.Second)
		}
	}
}
