// Package presence tests how an operator learns that a machine is away: its record, the log, metrics, the overview and webhooks.
package presence

import (
	"net/http"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestMain(m *testing.M) { meshtest.Main(m) }

func offlineAfter(span time.Duration) func(*broker.Config) {
	return func(c *broker.Config) { c.OfflineAfter = protocol.Duration(span) }
}

func record(admin *meshtest.Socket, machine string) localapi.Machine {
	admin.T.Helper()
	return meshtest.Decode[localapi.Machine](admin.Do(http.MethodGet, "/v1/admin/machines/"+machine, ""))
}

func names(machines []localapi.Machine) (found []string) {
	for _, m := range machines {
		found = append(found, m.Name)
	}
	return found
}

// missed returns the offline machines that need attention.
func missed(admin *meshtest.Socket) []string {
	admin.T.Helper()
	return names(meshtest.Decode[localapi.Overview](admin.Do(http.MethodGet, "/v1/admin/overview", "")).Offline.Machines)
}
