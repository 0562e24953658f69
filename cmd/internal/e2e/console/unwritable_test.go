package console

import (
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestAMachineThatCanStoreNothingNeedsAttention(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	admin, till := s.signIn("ann", "admin"), mesh.Join("till", nil, func(c *sidecar.Config) { c.Keepalive = protocol.Duration(5 * time.Second) })
	meshtest.Must(t, os.RemoveAll(till.Config.StateDir))
	meshtest.Until(t, "the overview lists it", func() bool { return strings.Contains(admin.get("/", http.StatusOK), "unwritable-"+till.Status().ID) })
	meshtest.Contains(t, admin.get("/machines/"+till.Status().ID, http.StatusOK), "can store nothing", "sidecar.db")
	meshtest.Equal(t, "the list", find(admin.get("/machines?status=unwritable", http.StatusOK), machineLinks), []string{"till"})
}
