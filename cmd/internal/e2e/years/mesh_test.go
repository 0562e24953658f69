// Package years tests a mesh in virtual time.
package years

import (
	"context"
	"net"
	"net/http"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

const day = 24 * time.Hour

func TestMain(m *testing.M) { meshtest.Main(m) }

// TestInVirtualTime has the package's one bubble, since a timer or a channel that a pool keeps cannot move to another.
func TestInVirtualTime(t *testing.T) {
	a := new(app)
	a.url = meshtest.App(t, func(w http.ResponseWriter, _ *http.Request) {
		a.calls.Add(1)
		w.Header().Set("Connection", "close")
	})
	runtime.GC() // two collections empty the pools of what an earlier run of -count has left
	runtime.GC()
	synctest.Test(t, func(t *testing.T) {
		releasedStores(t, a)
		threeYears(t, a)
		for seed := range *modelSeeds {
			randomLife(t, a, seed)
		}
	})
}

// app is the handler of every machine.
type app struct {
	url   string
	calls atomic.Int64
}

// daemon is what a broker and a sidecar share.
type daemon struct {
	socket *listener
	stop   func() // nil while it is off
}

func (d *daemon) run(t *testing.T, serve func(context.Context) error) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- serve(ctx) }()
	d.stop = func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	}
}

func (d *daemon) off() {
	if d.stop != nil {
		d.stop()
		d.stop = nil
	}
}

type mesh struct {
	daemon
	t        *testing.T
	app      *app
	config   broker.Config
	log      *meshtest.Log
	port     atomic.Pointer[listener]
	machines []*machine
}

type machine struct {
	daemon
	*sidecar.Sidecar
	mesh   *mesh
	config sidecar.Config
}

func newMesh(t *testing.T, a *app) *mesh {
	m := idleMesh(t, a)
	m.on()
	return m
}

func idleMesh(t *testing.T, a *app) *mesh {
	m := &mesh{t: t, app: a, config: broker.DefaultConfig(), log: meshtest.NewLog(t, "the mesh")}
	m.config.Hostname, m.config.StateDir, m.config.ProvisionTokens = "127.0.0.1", t.TempDir(), []string{meshtest.Token}
	m.config.Keepalive, m.config.CleanupInterval = protocol.Duration(day), protocol.Duration(day)
	m.config.OfflineAfter = protocol.Duration(day)
	m.config.Roles = []broker.Role{{Name: "till", Submit: []string{"print"}}, {Name: "printer", Provide: []string{"print"}}}
	t.Cleanup(m.allOff)
	return m
}

func (m *mesh) on() {
	m.socket = newListener()
	m.port.Store(newListener())
	sockets := broker.Sockets{UDP: newSilentUDP(), TCP: m.port.Load(), Admin: m.socket}
	b, err := broker.New(m.t.Context(), m.config, broker.Options{Logger: m.log.Logger(), Sockets: sockets})
	meshtest.Must(m.t, err)
	m.run(m.t, b.Run)
	meshtest.Receive(m.t, "the broker serves", b.Ready())
}

func (m *mesh) allOff() {
	for _, s := range m.machines {
		s.off()
	}
	m.off()
}

func (m *mesh) add(name string) *machine {
	s := &machine{mesh: m, config: sidecar.DefaultConfig()}
	c := &s.config
	c.Name, c.Broker, c.ProvisionToken, c.StateDir = name, []string{brokerAddress.String()}, meshtest.Token, m.t.TempDir()
	c.Transport, c.Keepalive = "tcp", m.config.Keepalive
	c.Devices = []sidecar.Device{{Name: "front", Type: "printer", Handlers: []sidecar.Handler{{Message: "print", URL: m.app.url}}}}
	m.machines = append(m.machines, s)
	return s
}

func (m *mesh) enrol(name string) *machine {
	s := m.add(name)
	s.on()
	settle()
	s.config.ProvisionToken = "" // whatever happens from here on must need none
	return s
}

func (s *machine) on() {
	m := s.mesh
	s.socket = newListener()
	var err error
	s.Sidecar, err = sidecar.New(m.t.Context(), s.config, sidecar.Options{
		Logger: m.log.Logger().With("sidecar", s.config.Name), Sockets: []net.Listener{s.socket},
		DialTCP: func(ctx context.Context, _, _ string) (net.Conn, error) { return m.port.Load().dial(ctx) },
	})
	meshtest.Must(m.t, err)
	s.run(m.t, s.Run)
}

// settle outlasts the longest pause between two attempts to connect.
func settle() {
	time.Sleep(2 * time.Minute)
	synctest.Wait()
}

func (m *mesh) admin(method string, s *machine, action, body string) {
	m.t.Helper()
	m.socket.must(m.t, method, "/v1/admin/machines/"+s.Status().ID+action, body)
	settle()
}

func (s *machine) is(state localapi.State) {
	s.mesh.t.Helper()
	if status := s.Status(); status.State != state {
		s.mesh.t.Fatalf("on %s, want %s: %+v", time.Now().Format(time.DateTime), state, status)
	}
}

// calls makes a call, and checks whether it reaches a handler.
func (s *machine) calls(to *machine, delivered bool) {
	t, handled := s.mesh.t, &s.mesh.app.calls
	t.Helper()
	before := handled.Load()
	got := s.socket.do(t, http.MethodPost, "/v1/to/"+to.config.Name+"/print", "")
	if ran := handled.Load() > before; ran != delivered || (got.status == http.StatusOK) != delivered {
		t.Fatalf("%s calls %s: the handler ran: %t, want %t; %+v", s.config.Name, to.config.Name, ran, delivered, got)
	}
}
