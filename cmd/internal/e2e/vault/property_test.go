package vault

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

var (
	seeds     = flag.Uint64("seeds", 1, "how many seeds the property test runs")
	firstSeed = flag.Uint64("seed", 1, "the first of them")
)

// member is a machine behind its own relay, with what an app there has seen.
type member struct {
	*meshtest.Process
	name         string
	relay        *meshtest.Relay
	cut, revoked bool

	cursor   string
	read     map[string]string // payloads by hash
	answered map[string]string // likewise
}

// world is a mesh of real binaries. The seed decides the steps, and the scheduler where within a sync each one falls.
type world struct {
	*testing.T
	*rand.Rand
	broker  *meshtest.Process
	members []*member
	owed    map[string]string // what every remaining reader must have, beside what was answered to one
	count   int
}

func TestReadersAgreeWhateverHappens(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			w := &world{T: t, Rand: rand.New(rand.NewPCG(seed, 0)), broker: meshtest.NewBroker(t, "keepalive: 1s").Start(), owed: map[string]string{}}
			for i := range 5 {
				w.join(fmt.Sprint("machine-", i), []string{"quic", "tcp"}[i%2])
			}
			const steps = 60
			revocations := []int{steps/3 + w.IntN(steps/3), w.IntN(2 * steps)}
			for step := range steps {
				m := w.members[w.IntN(len(w.members))]
				if slices.Contains(revocations, step) {
					w.burst(m, func() { w.revoke(m) })
				} else {
					w.step(m)
				}
				w.follow(m)
			}
			w.settle()
		})
	}
}

func (w *world) join(name, transport string) {
	m := &member{name: name, relay: meshtest.NewRelay(w.T, w.broker.Address), read: map[string]string{}, answered: map[string]string{}}
	m.Process = meshtest.NewSidecar(w.T, name, m.relay.Address, "keepalive: 1s\ntransport: "+transport).Start()
	m.Reaches(localapi.Pending)
	w.broker.Approve(name)
	m.Reaches(localapi.Connected)
	w.members = append(w.members, m)
}

func (w *world) step(m *member) {
	switch n := w.IntN(20); {
	case n < 4:
		w.burst(m, func() { w.setCut(m, !m.cut) })
	case n < 8:
		w.burst(m, m.Kill)
		m.Start()
	case n < 9:
		w.burst(m, w.broker.Kill)
		w.broker.Start()
	case n < 11 && !m.cut && !m.revoked: // else the steps would outrun every reconnection
		w.burst(m, func() {})
		send(m.Socket)
	default:
		w.burst(m, func() {})
	}
}

func (w *world) setCut(m *member, cut bool) {
	if cut {
		m.relay.Stop()
	} else if m.cut {
		m.relay = meshtest.NewRelayAt(w.T, m.relay.Address, w.broker.Address)
	}
	m.cut = cut
}

// burst appends from several apps at once, and lets the fault strike after some of the answers.
func (w *world) burst(m *member, fault func()) {
	size := 1 + w.IntN(12)
	answers := make(chan struct{}, size)
	var apps sync.WaitGroup
	var mu sync.Mutex
	for range size {
		w.count++
		target, payload := fmt.Sprint(sales, "/changes?doc=", w.IntN(3)), fmt.Sprint("change ", w.count)
		apps.Go(func() {
			defer func() { answers <- struct{}{} }()
			var appended localapi.Appended
			switch reply := m.Do(http.MethodPost, target, payload); {
			case reply.Succeeded() && json.Unmarshal([]byte(reply.Body), &appended) == nil:
				mu.Lock()
				defer mu.Unlock()
				m.answered[appended.Hash] = payload
			case reply.Err == nil && reply.Code() != "revoked":
				w.Errorf("%s refuses an append: %s", m.name, reply.Body)
			}
		})
	}
	for range w.IntN(size + 1) {
		<-answers
	}
	fault()
	apps.Wait()
}

func (w *world) revoke(m *member) {
	if !m.revoked {
		revoke(w.broker.Socket, m.name)
	}
	m.revoked = true
}

// follow reads on from the cursor, as an app does that outlives its sidecar.
func (w *world) follow(m *member) {
	for more := true; more; {
		list := page(m.Socket, "limit=50&after="+m.cursor)
		for _, change := range list.Changes {
			if m.read[change.Hash] != "" || slices.ContainsFunc(change.Deps, func(dep string) bool { return m.read[dep] == "" }) {
				w.Fatalf("%s reads %q twice, or before a change that it builds on", m.name, change.Payload)
			}
			m.read[change.Hash] = string(change.Payload)
		}
		m.cursor, more = list.Cursor, len(list.Changes) > 0
	}
}

func (w *world) settle() {
	var remaining []*member
	for _, m := range w.members {
		if w.setCut(m, false); !m.revoked {
			remaining = append(remaining, m)
			maps.Copy(w.owed, m.answered)
			continue
		}
		for list := page(m.Socket, ""); len(list.Changes) > 0; list = page(m.Socket, "after="+list.Cursor) {
			for _, change := range list.Changes {
				if !change.Unsent {
					w.owed[change.Hash] = string(change.Payload)
				}
			}
		}
	}
	for _, m := range remaining {
		w.follow(m) // one that no step has picked starts here
		send(m.Socket)
	}
	for _, m := range remaining {
		meshtest.Until(w.T, m.name+" has what the broker has", func() bool {
			return copyOf(m.Socket) == localapi.Log{Name: "sales", Changes: int(stored(w.broker.Socket).Changes)}
		})
		w.follow(m)
		meshtest.Equal(w.T, m.name+" has read the same as the first", maps.Equal(m.read, remaining[0].read), true)
	}
	read := remaining[0].read
	for hash, payload := range w.owed {
		meshtest.Equal(w.T, "a change that was answered", read[hash], payload)
	}
	meshtest.Equal(w.T, "the distinct payloads", len(slices.Compact(slices.Sorted(maps.Values(read)))), len(read))
	w.Logf("%d appends, %d owed, %d read by %d machines", w.count, len(w.owed), len(read), len(remaining))
}
