// Package links tests what keeps a machine in the mesh: bad networks, DNS, restarts, and the life of its certificate.
package links

import (
	"flag"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) {
	// These tests wait for timers and not for a processor, so they all run at once unless the command line says otherwise.
	if err := flag.Set("test.parallel", "64"); err != nil {
		panic(err)
	}
	meshtest.Main(m)
}

type tuning = func(*sidecar.Config)

func onBothTransports(t *testing.T, test func(t *testing.T, transport tuning)) {
	t.Helper()
	for _, name := range []string{"quic", "tcp"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, func(c *sidecar.Config) { c.Transport = name })
		})
	}
}

func overQUIC(c *sidecar.Config) { c.Transport = "quic" }

func via(brokers ...string) tuning { return func(c *sidecar.Config) { c.Broker = brokers } }

func keepalive(interval time.Duration) tuning {
	return func(c *sidecar.Config) { c.Keepalive = protocol.Duration(interval) }
}

// A test with a lifetime of seconds is not parallel, since the start of all the others can take longer than that.
func lifetime(life time.Duration) func(*broker.Config) {
	return func(c *broker.Config) { c.CertLifetime = protocol.Duration(life) }
}

func withTills(c *broker.Config) {
	c.Roles = []broker.Role{{Name: "till", Submit: []string{"print"}, Provide: []string{"print"}}}
}

// record returns what the broker lists for a machine's ID.
func record(admin *meshtest.Socket, id string) localapi.Machine {
	admin.T.Helper()
	machines := admin.Machines()
	i := slices.IndexFunc(machines, func(m localapi.Machine) bool { return m.ID == id })
	if i < 0 {
		admin.T.Fatalf("%s is not among %v", id, machines)
	}
	return machines[i]
}

func connectedOver(s *meshtest.Socket, transport string) {
	s.T.Helper()
	meshtest.Until(s.T, "the sidecar is connected over "+transport, func() bool {
		status := s.Status()
		return status.State == localapi.Connected && status.Transport == transport
	})
}

// complains waits until the status names a cause, and returns that status.
func complains(s *meshtest.Socket, cause string) (status localapi.Status) {
	s.T.Helper()
	meshtest.Until(s.T, "the status says "+cause, func() bool {
		status = s.Status()
		return strings.Contains(status.LastError, cause)
	})
	return status
}

func renew(s *meshtest.Socket) {
	s.T.Helper()
	before := s.Status()
	after := meshtest.Decode[localapi.Status](s.Do(http.MethodPost, "/v1/renew", ""))
	if after.Fingerprint == before.Fingerprint || after.ID != before.ID {
		s.T.Fatalf("a renewal led from %+v to %+v", before, after)
	}
}

func echoes(s *meshtest.Socket, size int) {
	s.T.Helper()
	body := strings.Repeat("0123456789abcdef", size/16)
	meshtest.Equal(s.T, "the answer", s.Call("@printer/print", body).OK().Body, body)
}

func unhealthy(s *meshtest.Socket) {
	s.T.Helper()
	meshtest.Equal(s.T, "health", s.Do(http.MethodGet, "/v1/health", "").Status, http.StatusServiceUnavailable)
}
