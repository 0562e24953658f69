package sites

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

var (
	seeds     = flag.Uint64("seeds", 2, "how many seeds the property test runs")
	firstSeed = flag.Uint64("seed", 1, "the first of them")
)

// One site's name starts with another's, as does so its logs'.
var siteNames = []string{"a", "a-b", "c"}

// scopes say in Go what their selectors mean, so that the model owes nothing to the code that it checks.
var scopes = map[protocol.Selector]func(from, to protocol.Labels) bool{
	"":            func(_, _ protocol.Labels) bool { return true },
	"site=$site":  func(from, to protocol.Labels) bool { return from["site"] != "" && to["site"] == from["site"] },
	"site!=$site": func(from, to protocol.Labels) bool { return from["site"] != "" && to["site"] != from["site"] },
	"site=a":      func(_, to protocol.Labels) bool { return to["site"] == "a" },
	"!gold,site":  func(_, to protocol.Labels) bool { return to["gold"] == "" && to["site"] != "" },
	"gold=$gold":  func(from, to protocol.Labels) bool { return from["gold"] != "" && to["gold"] != "" },
}

// member is a machine with a printer, and what the model knows of it.
type member struct {
	*meshtest.Machine
	name   string
	labels protocol.Labels
	roles  []string

	mu      sync.Mutex
	heard   map[string]bool // the machines that its events show as available
	allowed map[string]bool // those that it could call at any time so far
}

type world struct {
	*fleet
	*rand.Rand
	t       *testing.T
	members []*member
	round   int
	pinFor  protocol.Selector
}

func TestNothingCrossesAScope(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := &world{t: t, Rand: rand.New(rand.NewPCG(seed, 0))}
			w.fleet = newFleet(t, w.drawRoles)
			for i := range 4 {
				w.join(fmt.Sprint("m", i))
			}
			w.add("keeper", "", "keeper").Do(http.MethodPut, "/v1/secrets/pin", "4711").OK()
			w.drawPinReaders()
			for w.round = range 12 {
				w.change()
				for _, m := range w.members {
					w.checkCalls(m)
					w.checkStored(m)
				}
			}
		})
	}
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (w *world) drawRoles(c *broker.Config) {
	c.Roles = []broker.Role{{Name: "keeper", Submit: []string{"secret/pin"}}}
	for i := range 3 {
		c.Roles = append(c.Roles, broker.Role{
			Name: fmt.Sprint("r", i), To: pick(w.Rand, slices.Sorted(maps.Keys(scopes))...),
			Submit:  []string{pick(w.Rand, "print", "print", "*", "scan"), pick(w.Rand, "secret/pin-$site", "scan")},
			Provide: []string{pick(w.Rand, "print", "print", "*", "scan"), pick(w.Rand, "log/sales-$site", "log/sales-*", "scan")},
		})
	}
}

func (w *world) join(name string) {
	m := &member{Machine: w.addPrinter(name, "", ""), name: name, heard: map[string]bool{}, allowed: map[string]bool{}}
	events, err := m.Open(w.t.Context(), http.MethodGet, "/v1/events", nil)
	meshtest.Must(w.t, err)
	var listening sync.WaitGroup
	w.t.Cleanup(func() { _ = events.Body.Close(); listening.Wait() })
	lines := bufio.NewScanner(events.Body)
	if !lines.Scan() { // only an app that has its first event is promised every later change
		w.t.Fatalf("the events of %s end before the first: %v", name, lines.Err())
	}
	listening.Go(func() {
		for lines.Scan() {
			var event localapi.DeviceEvent
			if json.Unmarshal([]byte(strings.TrimPrefix(lines.Text(), "data: ")), &event) == nil && event.Machine != "" && event.Machine != name {
				m.mu.Lock()
				if m.heard[event.Machine] = event.Available; !m.allowed[event.Machine] {
					w.t.Errorf("%s hears of %s, which it could never call", name, event.Machine)
				}
				m.mu.Unlock()
			}
		}
	})
	w.members = append(w.members, m)
	w.drawLabels(m)
	w.drawOwnRoles(m)
}

func (w *world) change() {
	switch m := pick(w.Rand, w.members...); w.IntN(6) {
	case 5:
		w.drawPinReaders()
	case 0:
		w.drawRoles(&w.Config)
		w.foresee()
		meshtest.Must(w.t, w.Broker.Reload(w.t.Context(), w.Config))
	case 1, 2:
		w.drawLabels(m)
	default:
		w.drawOwnRoles(m)
	}
}

func (w *world) drawLabels(m *member) {
	m.labels = protocol.Labels{"site": pick(w.Rand, append(siteNames, "a", "")...), "gold": pick(w.Rand, "", "yes")}
	maps.DeleteFunc(m.labels, func(_, value string) bool { return value == "" })
	w.foresee()
	w.label(m.name, m.labels.String())
}

func (w *world) drawPinReaders() {
	w.pinFor = pick[protocol.Selector](w.Rand, "site=a", "!gold,site")
	w.Do(http.MethodPut, pinWhere, meshtest.JSON(localapi.SecretSelection{Where: w.pinFor})).OK()
}

func (w *world) drawOwnRoles(m *member) {
	m.roles = nil
	for _, i := range w.Perm(3)[:1+w.IntN(2)] {
		m.roles = append(m.roles, fmt.Sprint("r", i))
	}
	w.foresee()
	w.Do(http.MethodPut, "/v1/admin/machines/"+m.name+"/roles", meshtest.JSON(localapi.RoleAssignment{Roles: m.roles})).OK()
}

// foresee notes what a change will allow, before any event can tell of it.
func (w *world) foresee() {
	for _, from := range w.members {
		from.mu.Lock()
		for _, to := range w.members {
			from.allowed[to.name] = from.allowed[to.name] || w.roleFor(from, to) != ""
		}
		from.mu.Unlock()
	}
}

// first returns the first of a machine's roles that fits.
func (w *world) first(m *member, fits func(broker.Role) bool) string {
	for _, name := range m.roles {
		if i := slices.IndexFunc(w.Config.Roles, func(r broker.Role) bool { return r.Name == name }); fits(w.Config.Roles[i]) {
			return name
		}
	}
	return ""
}

// roleFor returns the role by which one machine may have another print, or "".
func (w *world) roleFor(from, to *member) string {
	if w.first(to, func(r broker.Role) bool { return r.Provide[0] != "scan" }) == "" {
		return ""
	}
	return w.first(from, func(r broker.Role) bool { return r.Submit[0] != "scan" && scopes[r.To](from.labels, to.labels) })
}

func (w *world) checkCalls(from *member) {
	t := w.t
	var reached, home []string
	for _, to := range w.members {
		what, role := fmt.Sprintf("round %d, %s to %s", w.round, from.name, to.name), w.roleFor(from, to)
		meshtest.Equal(t, what+": explain", w.explain(from.name, to.name, "print").Allowed, role != "")
		if role == "" {
			from.Call(to.name+"/print", "").Fails(protocol.NotAllowed)
			continue
		}
		from.Call(to.name+"/print", "").OK()
		// A route that the sidecar has cached may name a role that still allows the call, and is no longer the first.
		meshtest.Until(t, what+": the role and the site", func() bool { return from.Call(to.name+"/print", "").OK().Body == from.labels["site"]+" "+role })
		if reached = append(reached, to.name); from.labels["site"] != "" && to.labels["site"] == from.labels["site"] {
			home = append(home, to.name)
		}
	}
	what := fmt.Sprintf("round %d, %s: ", w.round, from.name)
	meshtest.Equal(t, what+"discovery", discovered(from.Machine, ""), sorted(reached))
	meshtest.Equal(t, what+"explain for the type", w.explain(from.name, "@printer", "print").Allowed, reached != nil)
	meshtest.Until(t, what+"its events show just those", func() bool {
		from.mu.Lock()
		defer from.mu.Unlock()
		return !slices.ContainsFunc(w.members, func(to *member) bool { return to != from && from.heard[to.name] != slices.Contains(reached, to.name) })
	})
	all := from.Do(http.MethodPost, "/v1/all/@printer/print", "")
	if reached == nil {
		all.Fails(protocol.NotAllowed)
		from.Call("@printer/print", "").Fails(protocol.NotAllowed)
		return
	}
	answered, _ := lines(t, all)
	meshtest.Equal(t, what+"a fan-out", answered, sorted(reached))
	if home != nil {
		reached = home
	}
	meshtest.Equal(t, what+"any printer", answering(from.Machine), sorted(reached))
}

func (w *world) checkStored(m *member) {
	awaitPin(m.Machine, map[bool]string{true: "4711"}[scopes[w.pinFor](nil, m.labels)])
	for _, site := range siteNames {
		gives := func(list []string, to protocol.Selector, own, every string) bool {
			return list[0] == "*" && to == "" || list[1] == every || list[1] == own && m.labels["site"] == site
		}
		what := fmt.Sprintf("round %d, %s and the site %s: ", w.round, m.name, site)
		writes := w.first(m, func(r broker.Role) bool { return gives(r.Submit, r.To, "secret/pin-$site", "") }) != ""
		meshtest.Equal(w.t, what+"it puts the secret", m.Do(http.MethodPut, "/v1/secrets/pin-"+site, "4711").Succeeded(), writes)

		reads := w.first(m, func(r broker.Role) bool { return gives(r.Provide, r.To, "log/sales-$site", "log/sales-*") }) != ""
		meshtest.Until(w.t, what+fmt.Sprint("it reads the log: ", reads), func() bool {
			return m.Do(http.MethodGet, "/v1/logs/sales-"+site+"/changes", "").Succeeded() == reads
		})
	}
}
