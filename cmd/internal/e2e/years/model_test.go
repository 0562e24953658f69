package years

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/qmesh/qmesh/localapi"
)

var modelSeeds = flag.Uint64("model.seeds", 4, "how many random lives of a mesh to try")

const modelSteps = 40

// life is a mesh, and the state that the rules give each of its machines.
type life struct {
	*mesh
	random *rand.Rand
	want   map[*machine]localapi.State
}

// randomLife checks after each random event that calls pass between approved machines, and no others.
func randomLife(t *testing.T, a *app, seed uint64) {
	l := life{newMesh(t, a), rand.New(rand.NewPCG(seed, 0)), make(map[*machine]localapi.State)}
	defer l.allOff()
	for step := range modelSteps {
		l.log.Logger().Info("the next event", "seed", seed, "step", step)
		if step%8 < 1 || step == 1 {
			l.want[l.enrol(fmt.Sprintf("shop-%d", step))] = localapi.Pending
		}
		l.befall(l.machines[l.random.IntN(len(l.machines))])
		settle()
		for _, from := range l.machines {
			from.is(l.want[from])
			for _, to := range l.machines {
				from.calls(to, l.want[from] == localapi.Connected && l.want[to] == localapi.Connected)
			}
		}
	}
}

func (l life) befall(s *machine) {
	revoked := l.want[s] == localapi.Revoked
	switch event := l.random.IntN(16); {
	case event < 6 && !revoked:
		l.admin(http.MethodPost, s, "/approve", bothRoles)
		l.want[s] = localapi.Connected
	case event == 6 && !revoked:
		l.admin(http.MethodPost, s, "/revoke", "")
		l.want[s] = localapi.Revoked
	case event == 7 && !revoked:
		l.admin(http.MethodDelete, s, "", "")
		l.want[s] = localapi.Revoked
	case event < 10:
		renewed := s.socket.do(l.t, http.MethodPost, "/v1/renew", "")
		if (renewed.status == http.StatusOK) != (l.want[s] == localapi.Connected) {
			l.t.Fatalf("a machine that is %s asks to renew: %+v", l.want[s], renewed)
		}
	case event < 12: // off past its certificate's end, and sometimes past the clean-up of its record
		s.off()
		time.Sleep([]time.Duration{46 * day, 46 * day, 46 * day, 450 * day}[l.random.IntN(4)])
		if s.on(); !revoked {
			l.want[s] = localapi.Pending
		}
	case event == 12:
		s.off()
		s.on()
	case event == 13:
		time.Sleep(40 * day)
	default:
		l.off()
		l.on()
	}
}
