// Package vault tests synced logs and distributed secrets, as apps and admins see them.
package vault

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

const (
	sales = "/v1/logs/sales"
	tls   = "/v1/secrets/tls"
)

func withRoles(c *broker.Config) {
	c.Roles = []broker.Role{
		{Name: "writer", Submit: []string{"log/sales", "secret/tls"}},
		{Name: "reader", Provide: []string{"log/sales"}},
		{Name: "other", Submit: []string{"log/stock"}, Provide: []string{"log/stock"}},
	}
}

func withMetrics(t *testing.T) func(*sidecar.Config) {
	return func(c *sidecar.Config) { c.MetricsListen = meshtest.FreeAddress(t) }
}

// setRoles returns once the machine knows of them.
func setRoles(mesh *meshtest.Mesh, m *meshtest.Machine, roles ...string) {
	mesh.T.Helper()
	mesh.Do(http.MethodPut, "/v1/admin/machines/"+m.Config.Name+"/roles", meshtest.JSON(localapi.RoleAssignment{Roles: roles})).OK()
	meshtest.Until(mesh.T, "the machine hears of its roles", func() bool {
		return slices.Equal(slices.Sorted(slices.Values(m.Status().Roles)), slices.Sorted(slices.Values(roles)))
	})
}

func revoke(admin *meshtest.Socket, machine string) {
	admin.T.Helper()
	admin.Do(http.MethodPost, "/v1/admin/machines/"+machine+"/revoke", "").OK()
}

// stop returns once the broker has seen the machines go.
func stop(mesh *meshtest.Mesh, machines ...*meshtest.Machine) {
	mesh.T.Helper()
	for _, m := range machines {
		m.Stop()
		meshtest.Until(mesh.T, "the machine is offline", func() bool {
			return !slices.ContainsFunc(mesh.Machines(), func(other localapi.Machine) bool { return other.Name == m.Config.Name && other.Online })
		})
	}
}

func start(machines ...*meshtest.Machine) {
	for _, m := range machines {
		m.Start().Reaches(localapi.Connected)
	}
}

// add appends to the log "sales". The query starts with the document.
func add(s *meshtest.Socket, query, payload string) string {
	s.T.Helper()
	reply := s.Do(http.MethodPost, sales+"/changes?doc="+query, payload).OK()
	meshtest.Equal(s.T, "the status of an append", reply.Status, http.StatusAccepted)
	return meshtest.Decode[localapi.Appended](reply).Hash
}

// send appends, and waits until the broker has it all.
func send(s *meshtest.Socket, payloads ...string) {
	s.T.Helper()
	for _, payload := range payloads {
		add(s, "day", payload)
	}
	meshtest.Until(s.T, "the broker accepts the changes", func() bool { return copyOf(s).Unsent == 0 })
}

func page(s *meshtest.Socket, query string) localapi.ChangeList {
	s.T.Helper()
	return meshtest.Decode[localapi.ChangeList](s.Do(http.MethodGet, sales+"/changes?"+query, ""))
}

func payloads(changes []localapi.Change) (texts []string) {
	for _, change := range changes {
		texts = append(texts, string(change.Payload))
	}
	return texts
}

// reads waits until a machine has as many changes as wanted, which must be those, in that order.
func reads(s *meshtest.Socket, want ...string) (changes []localapi.Change) {
	s.T.Helper()
	meshtest.Until(s.T, fmt.Sprintf("the machine reads %.40q", want), func() bool { changes = page(s, "").Changes; return len(changes) == len(want) })
	meshtest.Equal(s.T, "the payloads", payloads(changes), want)
	return changes
}

func copyOf(s *meshtest.Socket) localapi.Log {
	s.T.Helper()
	return copyNamed(s, "sales")
}

func copyNamed(s *meshtest.Socket, name string) localapi.Log {
	s.T.Helper()
	for _, log := range meshtest.Decode[localapi.LogList](s.Do(http.MethodGet, "/v1/logs", "")).Logs {
		if log.Name == name {
			return log
		}
	}
	return localapi.Log{}
}

func stored(admin *meshtest.Socket) localapi.StoredLog {
	admin.T.Helper()
	for _, log := range meshtest.Decode[localapi.StoredLogList](admin.Do(http.MethodGet, "/v1/admin/logs", "")).Logs {
		if log.Name == "sales" {
			return log
		}
	}
	return localapi.StoredLog{}
}

// metric sums the series of one name.
func metric(t testing.TB, address, name string) (sum float64) {
	t.Helper()
	found := false
	for line := range strings.Lines(meshtest.Scrape(t, address)) {
		if strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{") {
			var value float64
			_, err := fmt.Sscan(line[strings.LastIndex(line, " "):], &value)
			meshtest.Must(t, err)
			sum, found = sum+value, true
		}
	}
	meshtest.Equal(t, "there is a metric "+name, found, true)
	return sum
}

// listen subscribes to a machine's events, and returns a function that waits for one.
func listen(s *meshtest.Socket) (await func(name, data string)) {
	s.T.Helper()
	ctx, cancel := context.WithTimeout(s.T.Context(), meshtest.Patience)
	resp, err := s.Open(ctx, http.MethodGet, "/v1/events", nil)
	s.T.Cleanup(cancel)
	meshtest.Must(s.T, err)
	s.T.Cleanup(func() { _ = resp.Body.Close() })
	lines := bufio.NewScanner(resp.Body)
	return func(name, data string) {
		s.T.Helper()
		for lines.Scan() {
			if lines.Text() == "event: "+name && lines.Scan() && lines.Text() == "data: "+data {
				return
			}
		}
		s.T.Fatalf("no event %s with %s: %v", name, data, lines.Err())
	}
}

// audited waits for an event of an action, machine and outcome, whose detail has a text.
func audited(mesh *meshtest.Mesh, action, machine, outcome, detail string) {
	mesh.T.Helper()
	meshtest.Until(mesh.T, "the audit log has "+action+" "+detail, func() bool {
		return slices.ContainsFunc(mesh.Audit(), func(e localapi.AuditEvent) bool {
			return e.Action == action && e.Machine == machine && e.Outcome == outcome && strings.Contains(e.Detail, detail)
		})
	})
}
