package calls

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestTheBrokerFollowsEachChangeOfDevices(t *testing.T) {
	t.Parallel()
	mesh, url := meshtest.New(t), meshtest.App(t, meshtest.Echo)
	office, shop := mesh.Join("office", nil), mesh.Join("shop", nil)
	types, random := make(map[string]string), rand.New(rand.NewPCG(1, 0))
	check := func() {
		t.Helper()
		known := make(map[string]string)
		for _, device := range meshtest.Decode[localapi.Machine](mesh.Do(http.MethodGet, "/v1/admin/machines/shop", "")).Devices {
			known[device.Name] = device.Type
		}
		meshtest.Equal(t, "the broker's record", known, types)
		for _, kind := range []string{"printer", "scale", "scanner"} {
			meshtest.Until(t, "the caller's routes follow", func() bool { // it is told of a change, and not waited for
				reply := office.Call("@"+kind+"/use", "")
				if slices.Contains(slices.Collect(maps.Values(types)), kind) {
					return reply.Succeeded() && types[reply.Header.Get(localapi.HeaderDevice)] == kind
				}
				return reply.Code() == protocol.DeviceTypeNotFound
			})
		}
	}
	for range 60 {
		name := fmt.Sprint("d", random.IntN(6))
		if types[name] != "" && random.IntN(2) == 0 {
			delete(types, name)
			shop.Do(http.MethodDelete, "/v1/devices/"+name, "").OK()
		} else {
			types[name] = []string{"printer", "scale", "scanner"}[random.IntN(3)]
			shop.Offer(name, types[name], "use", url)
		}
		check()
	}
	refused := func(e localapi.AuditEvent) bool { return e.Action == protocol.MsgChangeDevices }
	meshtest.Equal(t, "the broker has asked for the whole list", slices.ContainsFunc(mesh.Audit(), refused), false)
}

// addDevices returns the seconds of processor time that a new broker and sidecar take for them.
func addDevices(b *testing.B, count int) float64 {
	broker := meshtest.NewBroker(b, "").Start()
	shop := broker.Join("shop", "")
	defer broker.Kill()
	defer shop.Kill()
	before := meshtest.ProcessorTime(b, broker, shop)
	for _, i := range rand.Perm(count) {
		device := localapi.Device{Type: fmt.Sprint("sensor-", i%50), Handlers: []localapi.Handler{{Message: "read", URL: "http://127.0.0.1:9000"}}}
		meshtest.Equal(b, "the status", shop.Do(http.MethodPut, fmt.Sprint("/v1/devices/sensor-", i), meshtest.JSON(device)).Status, http.StatusOK)
	}
	return (meshtest.ProcessorTime(b, broker, shop) - before).Seconds()
}

func BenchmarkDevicesAddedOneByOne(b *testing.B) {
	const bound = 12
	var ratios []float64
	for range 5 {
		few, many := addDevices(b, 100), addDevices(b, 1000)
		few = (few + addDevices(b, 100)) / 2 // on both sides, in case the host's speed drifts
		b.Logf("100 devices take %.3f s, and 1,000 take %.3f s", few, many)
		ratios = append(ratios, many/few)
	}
	slices.Sort(ratios)
	ratio := ratios[len(ratios)/2]
	if b.ReportMetric(ratio, "processor-time-ratio"); ratio > bound {
		b.Errorf("1,000 devices take %.1f times the processor time of 100, and may take %d", ratio, bound)
	}
}
