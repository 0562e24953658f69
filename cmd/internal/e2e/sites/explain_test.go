package sites

import (
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestTheHintOfARefusalExplainsThatVeryCall(t *testing.T) {
	t.Parallel()
	f := newFleet(t, shopRoles)
	till, _ := f.shop("paris")
	f.addPrinter("lyon-printer", "site=lyon", "printer")
	office := f.add("office", "", "office")
	hint := till.Call("@printer/print", "", localapi.HeaderWhere, "site=lyon").Fails(protocol.NotAllowed).Hint
	_, command, _ := strings.Cut(strings.ReplaceAll(hint, "'", ""), "run: qmesh ")
	meshtest.Contains(t, f.CLI(strings.Fields(command)...).Stdout, "no: ", "lyon-printer has site=lyon")

	meshtest.Contains(t, f.explain("paris-till", "office", "log/sales-paris").Reason, "may write to log/sales-paris, and office may read it")
	meshtest.Contains(t, f.explain("paris-till", "lyon-printer", "log/sales-lyon").Reason, "may not write", "may not read")

	found := meshtest.Decode[localapi.MeshDeviceList](office.Do(http.MethodGet, "/v1/mesh/devices", "", localapi.HeaderWhere, "site=lyon"))
	meshtest.Equal(t, "the devices that a header picks", len(found.Devices), 1)
}
