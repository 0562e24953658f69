package operations

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func TestMetricsCountWhatHappensUnderBoundedLabels(t *testing.T) {
	t.Parallel()
	hubAt, officeAt, shopAt := meshtest.FreeAddress(t), meshtest.FreeAddress(t), meshtest.FreeAddress(t)
	mesh := meshtest.New(t, func(c *broker.Config) {
		c.MetricsListen = hubAt
		c.Roles = []broker.Role{{Name: "all", Submit: []string{"print"}, Provide: []string{"print"}}}
	})
	office := mesh.Join("office", []string{"all"}, func(c *sidecar.Config) { c.MetricsListen = officeAt })
	shop := mesh.Join("shop", []string{"all"}, func(c *sidecar.Config) { c.MetricsListen = shopAt })
	mesh.Pending("stranger")
	shop.Offer("front", "printer", "print", meshtest.App(t, meshtest.Echo))
	office.Call("shop/print", strings.Repeat("x", 2_000_000)).OK()
	office.Call("shop/print", "small").OK()
	office.Call("shop/fax", "").Fails(protocol.NotAllowed)
	for i := range 3 {
		office.Call(fmt.Sprintf("stranger-%d/print", i), "").Fails(protocol.MachineOffline)
	}
	office.Do(http.MethodPost, "/v1/renew", "").OK()

	hub, caller := meshtest.Scrape(t, hubAt), meshtest.Scrape(t, officeAt)
	meshtest.Contains(t, hub, `qmesh_broker_machines{status="approved"} 2`, `qmesh_broker_machines{status="pending"} 1`, "qmesh_broker_machines_online 3",
		`qmesh_broker_provisionings_total{result="ok"} 3`, `qmesh_broker_renewals_total{result="ok"} 1`,
		`qmesh_broker_denials_total{code="not_allowed"} 1`, `qmesh_broker_calls_total{outcome="ok"} 2`,
		`qmesh_broker_calls_total{outcome="machine_offline"} 3`, "qmesh_broker_call_duration_seconds_count 2",
		`qmesh_broker_bytes_total{direction="received"} 4.0`, `{certificate="machine"} 1.`, "qmesh_broker_queued_bytes ")
	meshtest.Contains(t, caller, `qmesh_sidecar_state{state="connected"} 1`, `qmesh_sidecar_state{state="pending"} 0`,
		`qmesh_sidecar_provisionings_total{result="ok"} 1`, `qmesh_sidecar_renewals_total{result="ok"} 1`,
		`qmesh_sidecar_calls_total{direction="made",outcome="ok"} 2`, `qmesh_sidecar_calls_total{direction="made",outcome="not_allowed"} 1`,
		`qmesh_sidecar_call_duration_seconds_count{direction="made"} 2`, `qmesh_sidecar_bytes_total{direction="sent"} 2.0`,
		"qmesh_sidecar_certificate_expiry_timestamp_seconds 1.", "qmesh_sidecar_queued_bytes ")
	meshtest.Contains(t, meshtest.Scrape(t, shopAt), `qmesh_sidecar_calls_total{direction="handled",outcome="ok"} 2`)
	for _, name := range []string{"stranger", "shop", "front", "fax"} {
		meshtest.Equal(t, "a label with "+name, strings.Contains(hub+caller, `="`+name), false)
	}

	rules, err := os.ReadFile("../../../../packaging/prometheus/alerts.yaml")
	meshtest.Must(t, err)
	for _, metric := range regexp.MustCompile(`qmesh_\w+`).FindAllString(string(rules), -1) {
		meshtest.Contains(t, hub+caller, "# TYPE "+metric+" ")
	}
}

func TestRequestIDIsInEveryLogAndTraceHeadersPass(t *testing.T) {
	t.Parallel()
	const trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	mesh := meshtest.New(t)
	office, shop := mesh.Pair(func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprint(w, r.Header.Get("Qmesh-Request-Id"), " ", r.Header.Get("Traceparent"), " ", r.Header.Get("Tracestate"))
	})
	id, passed, _ := strings.Cut(office.Call("shop/print", "", "traceparent", trace, "tracestate", "a=1,b=2").OK().Body, " ")
	meshtest.Equal(t, "the trace headers", passed, trace+" a=1,b=2")
	meshtest.Equal(t, "the ID's length", len(id), 2*protocol.RequestIDSize)
	for _, log := range []*meshtest.Log{office.Log, mesh.Log, shop.Log} {
		meshtest.Until(t, "the log has the ID", func() bool { return strings.Contains(log.String(), "request_id="+id) })
	}
}
