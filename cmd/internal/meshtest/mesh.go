// Package meshtest builds meshes for tests, from real sockets, real certificates and real bbolt files on loopback. A
// Mesh runs its daemons in the test's process, where the race detector and the leak check see them. A Process is one
// of the real binaries.
package meshtest

import (
	"context"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

// Token is the provisioning token of every test mesh.
const Token = "a-provisioning-token-for-tests-0123456789"

// grace keeps a test that ends with calls open from waiting for them.
const grace = protocol.Duration(time.Second)

// Mesh is a broker in this process. Its Socket is the admin socket.
type Mesh struct {
	*Socket
	Config broker.Config // what the next Start uses
	Broker *broker.Broker
	Log    *Log
	stop   func()
}

// Machine is a sidecar in this process.
type Machine struct {
	*Socket
	Config  sidecar.Config // what the next Start uses
	Options sidecar.Options
	Sidecar *sidecar.Sidecar
	Log     *Log
	stop    func()
}

// Folder returns a temporary folder whose path is short enough for sockets.
func Folder(t testing.TB) string {
	t.Helper()
	folder, err := os.MkdirTemp("/tmp", "qm") //nolint:usetesting // t.TempDir holds the test's name, and so is too long
	Must(t, err)
	t.Cleanup(func() { Must(t, os.RemoveAll(folder)) })
	return folder
}

// New starts a broker, which stops with the test.
func New(t testing.TB, tune ...func(*broker.Config)) *Mesh {
	t.Helper()
	folder, config := Folder(t), broker.DefaultConfig()
	config.Listen, config.ProvisionTokens = FreeAddress(t), []string{Token}
	config.Hostname = config.Listen
	config.StateDir, config.AdminSocket, config.ShutdownGrace = filepath.Join(folder, "state"), filepath.Join(folder, "admin.sock"), grace
	for _, apply := range tune {
		apply(&config)
	}
	m := &Mesh{Socket: NewSocket(t, config.AdminSocket), Config: config, Log: NewLog(t, "broker"), stop: func() {}}
	t.Cleanup(m.Stop)
	m.Start()
	return m
}

// Start runs the broker on the state that it had.
func (m *Mesh) Start() {
	m.T.Helper()
	b, err := broker.New(context.Background(), m.Config, broker.Options{Logger: m.Log.Logger(), Version: "test"})
	Must(m.T, err)
	m.Broker, m.stop = b, run(m.T, b.Run)
	select {
	case <-b.Ready():
	case <-time.After(Patience):
		m.T.Fatal("the broker did not get ready")
	}
}

// Stop drains the broker, as SIGTERM does.
func (m *Mesh) Stop() { m.stop(); m.CloseIdle() }

func run(t testing.TB, serve func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- serve(ctx) }()
	return sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("a daemon ended with: %v", err)
		}
	})
}

// Machine returns a sidecar that is set up to enrol, and not started.
func (m *Mesh) Machine(name string, tune ...func(*sidecar.Config)) *Machine {
	m.T.Helper()
	folder, config := Folder(m.T), sidecar.DefaultConfig()
	config.Name, config.Broker, config.ProvisionToken = name, []string{m.Config.Listen}, Token
	config.StateDir, config.Socket, config.ShutdownGrace = filepath.Join(folder, "state"), filepath.Join(folder, "api.sock"), grace
	for _, apply := range tune {
		apply(&config)
	}
	s := &Machine{Socket: NewSocket(m.T, config.Socket), Config: config, Log: NewLog(m.T, name), stop: func() {}}
	s.Options = sidecar.Options{Logger: s.Log.Logger(), Version: "test"}
	m.T.Cleanup(s.Stop)
	return s
}

// Start runs the sidecar on the state that it had.
func (s *Machine) Start() *Machine {
	s.T.Helper()
	var err error
	s.Sidecar, err = sidecar.New(context.Background(), s.Config, s.Options)
	Must(s.T, err)
	s.stop = run(s.T, s.Sidecar.Run)
	return s
}

// Stop drains the sidecar, as SIGTERM does.
func (s *Machine) Stop() { s.stop(); s.CloseIdle() }

// Pending enrols a machine.
func (m *Mesh) Pending(name string, tune ...func(*sidecar.Config)) *Machine {
	m.T.Helper()
	s := m.Machine(name, tune...).Start()
	s.Reaches(localapi.Pending)
	return s
}

// Join enrols and approves a machine.
func (m *Mesh) Join(name string, roles []string, tune ...func(*sidecar.Config)) *Machine {
	m.T.Helper()
	s := m.Pending(name, tune...)
	m.Approve(s.Status().ID, roles...)
	s.Reaches(localapi.Connected)
	return s
}

// Pair joins "office" and "shop", whose printer "front" sends "print" to the handler under /jobs.
func (m *Mesh) Pair(handler http.HandlerFunc, tune ...func(*sidecar.Config)) (office, shop *Machine) {
	m.T.Helper()
	office, shop = m.Join("office", nil, tune...), m.Join("shop", nil, tune...)
	shop.Offer("front", "printer", "print", App(m.T, handler)+"/jobs")
	return office, shop
}

// OverTCP makes a sidecar use the fallback alone.
func OverTCP(c *sidecar.Config) { c.Transport = "tcp" }

// Logger returns a logger at the debug level.
func (l *Log) Logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
}
