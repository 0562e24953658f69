package dial

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/protocol/link"
)

// course is a detour with a link that follows it at once, on a fake clock.
type course struct {
	t *testing.T
	score
	onTCP   bool
	reading link.Reading
	moves   int
}

// What a stretch of bodies meets.
func idle(*link.Reading)     {}
func sound(r *link.Reading)  { r.Judged = time.Now() }
func lossy(r *link.Reading)  { sound(r); r.Lossy = r.Judged }
func outrun(r *link.Reading) { lossy(r); r.Paid = r.Judged }

// pass looks at the link once a heartbeat.
func (c *course) pass(span time.Duration, overQUIC, overTCP func(*link.Reading)) {
	for end := time.Now().Add(span); time.Now().Before(end); {
		time.Sleep(10 * time.Second)
		if c.onTCP {
			overTCP(&c.reading)
			c.detour.review(c.reading, time.Now())
		} else {
			overQUIC(&c.reading)
			c.detour.wantsTCP(c.reading, time.Now())
		}
		if wanted := c.transports("")[0] == link.TCP; wanted != c.onTCP {
			c.onTCP, c.reading = wanted, link.Reading{}
			c.moves++
		}
	}
}

func (c *course) is(when string, state Detour, moves int) {
	c.t.Helper()
	if c.detour.state != state || c.moves != moves {
		c.t.Fatalf("%s: %q after %d moves, want %q after %d", when, c.detour.state, c.moves, state, moves)
	}
}

func TestDetours(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	for name, follow := range map[string]func(*course){
		"no loss": func(c *course) {
			c.pass(day, sound, sound)
			c.is("after a day", "", 0)
		},
		"TCP pays until the loss goes": func(c *course) {
			c.pass(3*day, lossy, outrun)
			c.pass(firstSpell-time.Minute, sound, sound)
			c.pass(time.Minute, lossy, outrun)
			c.pass(firstSpell-time.Minute, lossy, lossy)
			c.pass(time.Minute, lossy, outrun)
			c.is("after a short lull and a short slump", OnTCP, 1)
			c.pass(firstSpell+time.Minute, sound, sound)
			c.is("after a long lull", LossGone, 2)
		},
		"TCP stops paying": func(c *course) {
			c.pass(time.Hour, lossy, outrun)
			c.pass(firstSpell+time.Minute, lossy, lossy)
			c.is("after a long slump", NoFaster, 2)
		},
		"a nightly upload": func(c *course) {
			for range 5 {
				c.pass(10*time.Second, lossy, outrun)
				c.pass(day, idle, idle)
			}
			c.is("after five nights", OnTCP, 1)
			c.pass(day, idle, idle)
			c.is("when they have ended", LossGone, 2)
		},
		"no BBR": func(c *course) {
			c.pass(20*time.Second, lossy, lossy)
			c.pass(trial, idle, idle)
			c.is("after the trial", NoFaster, 2)
			c.pass(firstSpell-time.Minute, lossy, lossy)
			c.is("while it keeps away", NoFaster, 2)
			c.pass(day, lossy, lossy)
			c.is("after a day", NoFaster, 16)
		},
		"only UDP is lossy": func(c *course) {
			c.pass(day, lossy, sound)
			c.is("after a day", OnTCP, 15)
			c.pass(5*day, sound, sound)
			c.pass(firstSpell+time.Minute, lossy, sound)
			c.is("when the old detours are forgotten", OnTCP, 19)
		},
		"TCP is blocked": func(c *course) {
			tries := 0
			for range day / time.Minute {
				time.Sleep(time.Minute)
				if lossy(&c.reading); c.detour.wantsTCP(c.reading, time.Now()) {
					tries++
					c.detour.fail()
				}
			}
			if tries < 24 || tries > 48+12 { // a pause of half an hour to an hour, once it has grown
				c.t.Errorf("%d tries in a day", tries)
			}
		},
		"UDP was blocked, and TCP pays": func(c *course) {
			c.onTCP = true
			c.pass(time.Hour, lossy, outrun)
			c.is("after an hour", OnTCP, 0)
			c.detour = afresh(time.Now())
			c.pass(time.Hour, idle, idle)
			c.is("when it is forgiven", "", 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) { follow(&course{t: t}) })
		})
	}
}
