package router

import (
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/protocol"
)

func TestAPingNamesNoDeviceTypeAndCarriesNothing(t *testing.T) {
	r := newRig(t)
	till, printer := r.connect(r.a, r.enrol("till"), "one"), r.enrol("printer")
	r.must(r.a.registry.SetDevices(r.Context(), printer.ID, []protocol.Device{{Name: "front", Type: "printer", Messages: []string{"print"}}}))
	r.connect(r.a, printer, "one")
	full := ring(1, "printer")
	full.Type, full.Payload = protocol.MsgPing, []byte("a load")
	till.send(full)
	till.fails(protocol.UnknownMessage, true)

	r.must(r.a.registry.DefineRoles(r.Context(), []policy.Role{{Name: "unused", Submit: []string{"print"}}}))
	_, err := r.a.Resolve(till.session, protocol.Resolve{Target: protocol.Target{DeviceType: "printer"}, Message: protocol.MsgPing})
	if err == nil || strings.Contains(err.Error(), "printer") {
		t.Errorf("got %v, want a refusal that names no machine", err)
	}
}
