package operations

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

func TestABackupsReaderHoldsUpNoChangeAndIsAuditedAsItEnds(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shop := mesh.Join("shop", nil)
	put := func(from, to int) {
		for i := from; i < to; i++ {
			shop.Do(http.MethodPut, fmt.Sprint("/v1/secrets/s", i), strings.Repeat("x", 500<<10)).OK()
		}
	}
	outcomes := func() (found []string) {
		for _, event := range mesh.Audit() {
			if event.Action == "admin/backup" {
				found = append(found, event.Outcome)
			}
		}
		return found
	}
	put(0, 4) // more than a socket holds
	stalled, err := mesh.Open(t.Context(), http.MethodGet, "/v1/admin/backup", nil)
	meshtest.Must(t, err)
	put(4, 16) // so that the file must grow
	meshtest.Equal(t, "while it is read", outcomes(), []string{string(protocol.OutcomeUnknown)})

	meshtest.Must(t, stalled.Body.Close())
	meshtest.Until(t, "it is audited as cut", func() bool { return slices.Equal(outcomes(), []string{string(protocol.RequestGone)}) })
	mesh.Do(http.MethodGet, "/v1/admin/backup", "").OK()
	meshtest.Equal(t, "after a whole one", outcomes(), []string{string(protocol.RequestGone), "ok"})
}
