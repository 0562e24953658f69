package signin

import (
	"testing"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestTheApprovalOfACodeGivesLabelsThatOutliveTheHost(t *testing.T) {
	run(t, func(r *rig) {
		paris, lyon := protocol.Labels{"site": "paris"}, protocol.Labels{"site": "lyon"}
		for _, step := range []struct {
			order localapi.Admission
			want  protocol.Labels
		}{{localapi.Admission{Labels: paris}, paris}, {replacing, paris}, {localapi.Admission{Replace: true, Labels: lyon}, lyon}} {
			shop := r.host()
			id := r.connect(shop.register(shop.approved(step.order))).ID
			equal(r, "the labels", r.Registry.Machine(id).Labels.String(), step.want.String())
		}
	})
}
