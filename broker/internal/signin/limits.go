package signin

import (
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/qmesh/qmesh/protocol"
)

// maxSources bounds what a limiter or a pacer remembers.
const maxSources = 1 << 14

// limiter gives each source a burst, and then one in each pace.
type limiter struct {
	what  string
	burst int
	pace  time.Duration
	all   *rate.Limiter // over all sources, where each attempt is stored

	mu       sync.Mutex
	bySource map[string]*rate.Limiter
}

// newLimiter lets all sources together have as much as so many of them, or any amount for 0.
func newLimiter(what string, burst int, pace time.Duration, sources int) *limiter {
	l := &limiter{what: what, burst: burst, pace: pace, all: rate.NewLimiter(rate.Inf, 0), bySource: make(map[string]*rate.Limiter)}
	if sources > 0 {
		l.all = rate.NewLimiter(rate.Every(pace/time.Duration(sources)), burst*sources)
	}
	return l
}

// take returns Busy past the limit, and else a function that gives the attempt back.
func (l *limiter) take(source string) (refund func(), err error) {
	if ip, err := netip.ParseAddr(source); err == nil && ip.Is6() { // one host can pick from a whole /64
		source = netip.PrefixFrom(ip, 64).Masked().String()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	own, now := l.bySource[source], time.Now()
	if own == nil {
		forgetSome(l.bySource)
		own = rate.NewLimiter(rate.Every(l.pace), l.burst)
		l.bySource[source] = own
	}
	if own.TokensAt(now) < 1 || !l.all.Allow() {
		return nil, protocol.Errorf(protocol.Busy, "there are too many %s: the limit is %d, and then one in %v", l.what, l.burst, l.pace)
	}
	taken := own.ReserveN(now, 1)
	return func() { taken.CancelAt(now) }, nil
}

func (l *limiter) allow(source string) error {
	_, err := l.take(source)
	return err
}

// forgetSome drops a random entry from a full map.
func forgetSome[V any](sources map[string]V) {
	for source := range sources {
		if len(sources) < maxSources {
			return
		}
		delete(sources, source)
	}
}

// pacer finds polls that come too fast. One that does is not counted, so a client that waits is always served again.
type pacer struct {
	mu   sync.Mutex
	last map[string]time.Time
}

func (p *pacer) tooSoon(poller string, least time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.last[poller]) < least {
		return true
	}
	forgetSome(p.last)
	if p.last == nil {
		p.last = make(map[string]time.Time)
	}
	p.last[poller] = time.Now()
	return false
}
