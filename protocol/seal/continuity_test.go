package seal

import (
	"bytes"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
)

// resumptions are what a process sees of its clocks when it goes on from a snapshot.
var resumptions = map[string]func(*continuity){
	"the wall clock is ahead": func(c *continuity) { rewind(c, 0, 2*maxClockJump) },
	"the wall clock is back":  func(c *continuity) { rewind(c, 0, -2*maxClockJump) },
	"both clocks are ahead":   func(c *continuity) { rewind(c, 2*longPause, 2*longPause) },
}

// rewind makes the clocks seem to have moved on by so much since the last look.
func rewind(c *continuity, monotonic, wall time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last, c.lastWall = c.last.Add(-monotonic), c.lastWall.Add(-wall)
}

func sealsNothing(t *testing.T, c *Cipher) {
	t.Helper()
	if got := sealed(c, "secret"); !bytes.Equal(got, make([]byte, Overhead)) {
		t.Fatalf("it sealed %q under the old keys", got)
	}
}

func TestAResumedMachineUsesNoNonceAgain(t *testing.T) {
	t.Parallel()
	for name, resume := range resumptions {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := newPair(t)
				stream, _ := p.call()
				resume(&p.initiator.time)
				sealsNothing(t, &stream.Request)
				_, unanswered := p.call()
				p.shook(2)

				seenByTheOtherCopy := p.request()
				resume(&p.responder.time)
				sealsNothing(t, &unanswered.Answer)
				refuses(t, &p.receive().Request, seenByTheOtherCopy, ErrUnknownKeys)
			})
		})
	}
}

func TestAHandshakeThatASnapshotHoldsGivesNoKeys(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		p := newPair(t)
		p.carry = func(message []byte) ([]byte, error) {
			switch p.flights {
			case 2:
				rewind(&p.initiator.time, 0, time.Hour)
			case 4:
				rewind(&p.responder.time, 0, time.Hour)
			}
			return message, nil
		}
		refuses(t, &p.receive().Request, p.request(), ErrUnknownKeys)
		p.shook(2)
	})
}

func TestAShortPauseCostsOnlyAHandshakeAndIdlingNothing(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		p := newPair(t)
		out, in := p.call()
		time.Sleep(10 * longPause)
		p.call()
		p.shook(1)
		rewind(&p.initiator.time, 2*shortPause, 2*shortPause)
		p.call()
		p.shook(2)
		opens(t, &in.Request, sealed(&out.Request, "more"), "more")
	})
}

func TestThePulseRestsOnlyWhenNoCallIsLeft(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		p := newPair(t)
		idle := func() {
			time.Sleep(2 * maxAge)
			runtime.GC()
			time.Sleep(2 * longPause)
		}
		outlastKeys(p, idle)
		for rounds := 0; pulses(&p.initiator.time) || pulses(&p.responder.time); rounds++ { // the collector tells in its own time
			if idle(); rounds == 200 {
				t.Fatal("the pulse goes on with no call and no keys")
			}
		}
		p.call()
		p.shook(2)
	})
}

func pulses(c *continuity) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pulsing
}

// outlastKeys has a frame of its own, so that nothing refers to the call afterwards.
//
//go:noinline
func outlastKeys(p *pair, idle func()) {
	out, in := p.call()
	idle()
	idle()
	opens(p.t, &in.Request, sealed(&out.Request, "more"), "more")
	opens(p.t, &out.Answer, sealed(&in.Answer, "back"), "back")
}
