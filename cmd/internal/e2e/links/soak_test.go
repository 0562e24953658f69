//go:build long

package links

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

var (
	soakLength = flag.Duration("soak", 10*time.Minute, "how long the soak's faults go on")
	soakSeed   = flag.Uint64("soak-seed", 1, "decides the order of the soak's faults")
)

const (
	soakLoss = 0.05
	// spell is how long one fault lasts, and the pause before the next. A blocked link is noticed well within it.
	spell = 4 * time.Second
)

// ledger knows how often each numbered call ran, and what its caller was told.
type ledger struct {
	t *testing.T

	mu       sync.Mutex
	runs     []int
	outcomes []string
	answered int
}

// undelivered are the errors that promise that no handler saw the call.
var undelivered = []protocol.Code{protocol.MachineOffline, protocol.BrokerUnreachable, protocol.DeviceTypeNotFound, protocol.HandlerUnreachable}

func (l *ledger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	number, _ := strconv.Atoi(path.Base(r.URL.Path))
	l.mu.Lock()
	l.runs[number]++
	l.mu.Unlock()
	meshtest.Echo(w, r)
}

func (l *ledger) call(from *meshtest.Socket, target string, size int) {
	l.mu.Lock()
	number := len(l.runs)
	l.runs, l.outcomes = append(l.runs, 0), append(l.outcomes, "")
	l.mu.Unlock()

	body := strconv.Itoa(number) + strings.Repeat(".", size)
	reply := from.Call(fmt.Sprintf("%s/print/%d", target, number), body)
	outcome := string(reply.Code())
	switch {
	case errors.Is(reply.Err, context.DeadlineExceeded):
		l.t.Errorf("call %d to %s hung", number, target)
	case reply.Err != nil:
		outcome = "cut off"
	case reply.Succeeded() && reply.Body == body:
		outcome = "ok"
	case outcome != string(protocol.OutcomeUnknown) && outcome != string(protocol.Timeout) && !slices.Contains(undelivered, reply.Code()):
		l.t.Errorf("call %d to %s got status %d: %.300s", number, target, reply.Status, reply.Body)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.outcomes[number] = outcome; outcome == "ok" {
		l.answered++
	}
}

func (l *ledger) audit() {
	l.mu.Lock()
	defer l.mu.Unlock()
	tally := make(map[string]int)
	for number, runs := range l.runs {
		outcome := l.outcomes[number]
		tally[outcome]++
		if runs > 1 || outcome == "ok" && runs == 0 || runs > 0 && slices.Contains(undelivered, protocol.Code(outcome)) {
			l.t.Errorf("call %d ran %d times, and its caller was told: %s", number, runs, outcome)
		}
	}
	l.t.Logf("%d calls: %v", len(l.runs), tally)
	if l.answered < len(l.runs)/3 {
		l.t.Error("too few calls were answered to prove anything")
	}
}

// soak is a mesh behind a lossy relay. Its kiosk is killed throughout, and the others last long enough to show a leak.
type soak struct {
	t                           *testing.T
	ledger                      *ledger
	relay                       *meshtest.Relay
	random                      *rand.Rand
	broker, office, shop, kiosk *meshtest.Process
}

func newSoak(t *testing.T) *soak {
	s := &soak{t: t, ledger: &ledger{t: t}, random: rand.New(rand.NewPCG(*soakSeed, 0))}
	s.broker = meshtest.NewBroker(t, "keepalive: 1s\nrequest_timeout: 10s\ncert_lifetime: 2m").Start()
	s.relay = meshtest.NewRelay(t, s.broker.Address)
	app := meshtest.App(t, s.ledger.ServeHTTP)
	join := func(name string) *meshtest.Process {
		machine := meshtest.NewSidecar(t, name, s.relay.Address, "").Start()
		machine.Reaches(localapi.Pending)
		s.broker.Approve(name)
		machine.Reaches(localapi.Connected)
		return machine
	}
	s.office, s.shop, s.kiosk = join("office"), join("shop"), join("kiosk")
	s.shop.Offer("front", "printer", "print", app)
	s.kiosk.Offer("front", "printer", "print", app)
	return s
}

func (s *soak) sidecars() []*meshtest.Process { return []*meshtest.Process{s.office, s.shop, s.kiosk} }

// run makes calls under each of the faults in turn, and then lets the mesh come to rest.
func (s *soak) run(length time.Duration, faults ...func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	var callers sync.WaitGroup
	defer callers.Wait()
	defer cancel()
	for _, size := range []int{0, 100, 2000, 64 << 10} {
		for target, from := range map[string]*meshtest.Process{"@printer": s.office, "shop": s.kiosk} {
			callers.Go(func() {
				for pace := time.Tick(20*time.Millisecond + time.Duration(size)*3*time.Microsecond); ctx.Err() == nil; <-pace {
					s.ledger.call(from.Socket, target, size)
				}
			})
		}
	}
	s.relay.Set(meshtest.Faults{Loss: soakLoss})
	for end, turn := time.Now().Add(length), 0; time.Now().Before(end) && !s.t.Failed(); turn++ {
		if turn%len(faults) == 0 {
			s.random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		}
		faults[turn%len(faults)]()
		time.Sleep(time.Duration(s.random.Int64N(int64(spell))))
	}
	s.relay.Set(meshtest.Faults{})
	cancel()
	callers.Wait()
	s.rest()
}

// rest renews each machine, which proves its identity sound and ends any wait to try QUIC again.
func (s *soak) rest() {
	for _, machine := range s.sidecars() {
		meshtest.Until(s.t, "the machine is back on QUIC", func() bool {
			return machine.Do(http.MethodPost, "/v1/renew", "").Succeeded() && machine.Status().Transport == "quic"
		})
	}
	for _, daemon := range append(s.sidecars(), s.broker) {
		daemon.CloseIdle()
	}
	time.Sleep(spell) // for the broker to give up on links that ended in silence
}

func (s *soak) blockUDP() {
	s.relay.Set(meshtest.Faults{BlockUDP: true})
	time.Sleep(spell + time.Duration(s.random.Int64N(int64(spell))))
	s.relay.Set(meshtest.Faults{Loss: soakLoss})
}

func (s *soak) renewAll() {
	for _, machine := range s.sidecars() {
		machine.Do(http.MethodPost, "/v1/renew", "") // it fails if the last fault still has the link down
	}
}

func restart(daemon *meshtest.Process) func() {
	return func() {
		daemon.Kill()
		daemon.Start()
	}
}

func TestSoak(t *testing.T) {
	s := newSoak(t)
	defer s.ledger.audit()
	watched := map[string]*meshtest.Process{"broker": s.broker, "office": s.office, "shop": s.shop}

	// The broker is killed only early on, so that what it gathers afterwards shows.
	faults := []func(){s.blockUDP, s.renewAll, s.relay.ChangePorts, restart(s.kiosk)}
	s.run(*soakLength/3, append(slices.Clone(faults), restart(s.broker))...)
	before := make(map[string]footprint)
	for name, daemon := range watched {
		before[name] = footprintOf(t, daemon)
	}
	s.run(*soakLength*2/3, faults...)
	for name, daemon := range watched {
		was, now := before[name], footprintOf(t, daemon)
		t.Logf("%s: from %+v to %+v", name, was, now)
		if now.outgrows(was) {
			t.Errorf("%s has grown", name)
		}
	}
	for _, machine := range s.broker.Machines() {
		meshtest.Equal(t, machine.Name+" is flagged as a clone", machine.Cloned, false)
	}
}
