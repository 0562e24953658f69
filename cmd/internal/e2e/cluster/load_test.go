//go:build system

package cluster

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const (
	// recovery is the longest that any machine may go without an answer from any other.
	recovery   = 15 * time.Second
	callPace   = 50 * time.Millisecond
	changePace = 300 * time.Millisecond
)

// load is steady numbered calls from each machine to each other, and steady changes on each broker.
type load struct {
	*fleet
	stop func()

	mu       sync.Mutex
	runs     map[string]int       // by number
	answered map[string]time.Time // by pair: the start of its last call that succeeded
	gap      time.Duration        // the longest between two of those, in this step
	failures map[string]meshtest.Reply
	reported int              // failures, in earlier steps
	changes  []meshtest.Reply // that succeeded
}

func (f *fleet) load() *load {
	ctx, cancel := context.WithCancel(context.Background())
	var tasks sync.WaitGroup
	l := &load{fleet: f, runs: make(map[string]int), answered: make(map[string]time.Time), failures: make(map[string]meshtest.Reply)}
	l.stop = func() { cancel(); tasks.Wait() }
	steadily := func(pace time.Duration, do func(n int)) {
		tasks.Go(func() {
			for n, tick := 0, time.Tick(pace); ctx.Err() == nil; n++ {
				do(n)
				<-tick
			}
		})
	}
	app := meshtest.App(f.t, func(w http.ResponseWriter, r *http.Request) {
		l.mu.Lock()
		l.runs[r.URL.RawQuery]++
		l.mu.Unlock()
		meshtest.Echo(w, r)
	})
	f.t.Cleanup(l.stop)
	for _, to := range f.machines {
		to.Offer("front", "printer", "print", app)
		for _, from := range f.machines {
			if pair := from.Config.Name + "-" + to.Config.Name; from != to {
				l.mu.Lock()
				l.answered[pair] = time.Now()
				l.mu.Unlock()
				steadily(callPace, func(n int) { l.call(from, to.Config.Name, pair, n) })
			}
		}
	}
	for _, b := range f.brokers {
		steadily(changePace, func(int) {
			if reply := b.Do(http.MethodPost, tokens, ""); reply.Succeeded() {
				l.mu.Lock()
				defer l.mu.Unlock()
				l.changes = append(l.changes, reply)
			}
		})
	}
	l.unharmed("the start")
	return l
}

func (l *load) call(from *meshtest.Machine, to, pair string, n int) {
	number := fmt.Sprint(pair, "-", n)
	body, start := number, time.Now()
	if n%5 == 0 {
		body = strings.Repeat(number, 12_000) // which is streamed
	}
	reply := from.Call(to+"/print?"+number, body)
	l.mu.Lock()
	defer l.mu.Unlock()
	if !reply.Succeeded() {
		l.failures[number] = reply
		return
	}
	if reply.Body != body {
		l.t.Errorf("call %s got another answer: %.50s", number, reply.Body)
	}
	l.gap, l.answered[pair] = max(l.gap, time.Since(l.answered[pair])), start
}

// recovers waits until every pair is served anew, and returns how many calls have failed in this step.
func (l *load) recovers(step string) (failed int) {
	l.t.Helper()
	since := time.Now()
	meshtest.Until(l.t, "every caller is served after "+step, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, start := range l.answered {
			if start.Before(since) {
				return false
			}
		}
		return true
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	failed = len(l.failures) - l.reported
	l.t.Logf("%s: %d calls failed, and the longest wait was %v", step, failed, l.gap.Round(time.Millisecond))
	meshtest.Equal(l.t, "callers are served again in time", l.gap <= recovery, true)
	l.reported, l.gap = len(l.failures), 0
	return failed
}

func (l *load) unharmed(step string) {
	l.t.Helper()
	if l.recovers(step) > 0 {
		l.stop()
		for number, reply := range l.failures {
			l.t.Logf("%s: %d, %v: %.200s", number, reply.Status, reply.Err, reply.Body)
		}
		l.t.Fatalf("%s failed calls", step)
	}
}

// audit ends the load. No call has run twice, or at all if its caller was told so, and every broker has every change.
func (l *load) audit() {
	l.t.Helper()
	l.stop()
	l.mu.Lock()
	defer l.mu.Unlock()
	for number, runs := range l.runs {
		meshtest.Equal(l.t, "the runs of call "+number, runs, 1)
		if reply := l.failures[number]; slices.Contains([]protocol.Code{protocol.MachineOffline, protocol.BrokerUnreachable}, reply.Code()) {
			l.t.Errorf("call %s has run, and was answered: %s", number, reply.Body)
		}
	}
	l.t.Logf("%d calls ran, and %d changes were answered", len(l.runs), len(l.changes))
	meshtest.Equal(l.t, "changes were made", len(l.changes) > 0, true)
	for _, b := range l.brokers {
		kept := b.Do(http.MethodGet, tokens+"?limit=1000", "").OK().Body
		for _, change := range l.changes {
			meshtest.Contains(l.t, kept, meshtest.Decode[localapi.ProvisionToken](change).ID)
		}
	}
}
