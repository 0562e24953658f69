package apps

import (
	"testing"
	"time"
)

func TestAConnectionIsUsedOnlyWellWithinTheAppsPatience(t *testing.T) {
	t.Parallel()
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		learn        func(*patience)
		used, unused time.Duration
	}{
		"nothing known":       {func(*patience) {}, 50 * ms, 100 * ms},
		"seen open":           {func(p *patience) { p.sawOpen(999 * ms) }, 700 * ms, 800 * ms},
		"closed now and then": {func(p *patience) { p.sawClosed(1100 * ms); p.sawOpen(1500 * ms) }, 500 * ms, 700 * ms},
		"closed under load":   {func(p *patience) { p.sawClosed(0) }, 10 * ms, 50 * ms},
		"stated":              {func(p *patience) { p.hear("max=100, Timeout=1"); p.sawOpen(1500 * ms) }, 700 * ms, 800 * ms},
		"stated as none":      {func(p *patience) { p.hear("timeout=0") }, -1, 0},
		"stated wrongly":      {func(p *patience) { p.hear("timeout=60"); p.sawClosed(1000 * ms) }, 400 * ms, 600 * ms},
		"stated as nonsense":  {func(p *patience) { p.hear("timeout=-1, timeout=99999999999999") }, 50 * ms, 100 * ms},
	} {
		var p patience
		if c.learn(&p); !p.covers(c.used) || p.covers(c.unused) {
			t.Errorf("%s: got %+v", name, p)
		}
	}
}
