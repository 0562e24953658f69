package operations

import (
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestAuditFilters(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	office := mesh.Join("office", []string{"admin"})
	between := time.Now().Format(time.RFC3339Nano)
	mesh.Pending("shop")
	office.Approve("shop")

	actions := func(flags ...string) (listed []string) {
		t.Helper()
		var log localapi.AuditLog
		meshtest.Must(t, json.Unmarshal([]byte(mesh.CLI(append([]string{"admin", "audit", "--json"}, flags...)...).Stdout), &log))
		for _, event := range log.Events {
			listed = append(listed, event.Action+" "+event.Machine)
		}
		return listed
	}
	aboutShop := []string{"provision-csr shop", "admin/client/auth shop"}
	meshtest.Equal(t, "by machine", actions("--machine", "SHOP"), aboutShop)
	meshtest.Equal(t, "by actor", actions("--actor", "office"), aboutShop[1:])
	meshtest.Equal(t, "since", actions("--since", between), aboutShop)
	meshtest.Equal(t, "until", actions("--until", between, "--machine", "office"), []string{"provision-csr office", "admin/client/auth office"})
	meshtest.Equal(t, "by age", len(actions("--until", "1h")), 0)
	meshtest.Equal(t, "a malformed time", mesh.CLI("admin", "audit", "--since", "tuesday").Status, 2)
	mesh.Do(http.MethodGet, "/v1/admin/audit?since=tuesday", "").Fails(protocol.InvalidRequest)
}

func TestAuditRetention(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	mesh.Join("office", nil)
	meshtest.Equal(t, "events within the retention", len(mesh.Audit()), 3)
	mesh.Stop()
	mesh.Config.AuditRetention, mesh.Config.CleanupInterval = protocol.Duration(time.Second), protocol.Duration(100*time.Millisecond)
	mesh.Start()
	meshtest.Until(t, "the old events are gone", func() bool { return len(mesh.Audit()) == 0 })
	meshtest.Equal(t, "the machines", len(mesh.Machines()), 1)
}
