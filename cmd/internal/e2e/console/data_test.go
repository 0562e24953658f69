package console

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// awaits loads a page until it has a text.
func (o *operator) awaits(path, text string) {
	o.T.Helper()
	meshtest.Until(o.T, path+" shows "+text, func() bool { return strings.Contains(o.get(path, http.StatusOK), text) })
}

func TestASecretIsAssignedByLabels(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	admin, office, till := s.signIn("ann", "admin"), mesh.Join("office", []string{"office"}), mesh.Join("till", []string{"shop"})
	s.label("till", "site=paris")
	office.Do(http.MethodPut, "/v1/secrets/tls", "key").OK()
	admin.post("/data/secrets/tls/where", url.Values{"where": {" "}}, http.StatusBadRequest)
	meshtest.Contains(t, admin.post("/data/secrets/tls/where", url.Values{"where": {"Site=paris"}}, http.StatusOK), "All that match", ">site=paris<", "Unassign till")
	meshtest.Until(t, "the till has it", func() bool { return till.Do(http.MethodGet, "/v1/secrets/tls", "").Body == "key" })

	alert := find(admin.post("/data/secrets/tls/unassign", url.Values{"machine": {"till"}}, http.StatusConflict), alerts)[0]
	meshtest.Contains(t, alert, "because it matches site=paris")
	meshtest.Equal(t, "commands and flags in "+alert, find(alert, `(qmesh|--)`), nil)
	admin.post("/data/secrets/tls/where/remove", url.Values{}, http.StatusOK)
	meshtest.Equal(t, "what is left of it", find(admin.last, `(All that match|Unassign till)`), nil)
}

func TestALogsPageHasTheReaderFirstThatIsFurthestBehind(t *testing.T) {
	t.Parallel()
	mesh, s := newMesh(t)
	admin, till := s.signIn("ann", "admin"), mesh.Join("till", []string{"shop"})
	archive, office := mesh.Join("archive", []string{"office"}), mesh.Join("office", []string{"office"})
	sell := func() { till.Do(http.MethodPost, "/v1/logs/sales/changes?doc=1", "sale").OK() }
	read := func(count string, readers ...*meshtest.Machine) {
		meshtest.Until(t, "they have read "+count, func() bool {
			for _, reader := range readers {
				reader.Do(http.MethodGet, "/v1/logs/sales/changes", "")
			}
			return strings.Count(admin.get("/data/logs/sales", http.StatusOK), count) == len(readers)
		})
	}
	sell()
	admin.awaits("/data", `href="/data/logs/sales"`)
	read(">1 of 1<", archive, office, till)
	office.Stop()
	sell()
	read(">2 of 2<", archive, till)
	meshtest.Equal(t, "the readers", find(admin.last, machineLinks), []string{"office", "archive", "till"})
	meshtest.Contains(t, admin.last, "1 behind", "up to date")
	admin.get("/data/logs/gone", http.StatusNotFound)
}
