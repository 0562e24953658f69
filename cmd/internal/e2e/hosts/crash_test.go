package hosts

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

var (
	crashRounds = flag.Int("crash.rounds", 4, "how many machines enrol and renew, with a kill during each of the two")
	crashSeed   = flag.Uint64("crash.seed", 1, "the seed for the moments of the kills")
)

// crashWindow is about how long an enrolment takes from the start of the process, and spans a few renewals.
const crashWindow = 60 * time.Millisecond

func TestAKillLosesNoIdentityAndNoAnsweredChange(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(*crashSeed, 0))
	broker := meshtest.NewBroker(t, "roles: [{name: till, submit: [print]}]").Start()
	identities := make(map[string]string)
	for round := range *crashRounds {
		name := fmt.Sprintf("shop-%d", round)
		shop := meshtest.NewSidecar(t, name, broker.Address, "transport: "+[]string{"quic", "tcp"}[round/2%2]+"\nkeepalive: 500ms")
		victim := []*meshtest.Process{shop, broker}[round%2]
		kill := func() {
			time.Sleep(time.Duration(random.Int64N(int64(crashWindow))))
			victim.Kill()
		}

		shop.Spawn()
		kill()
		victim.Start()
		shop.Reaches(localapi.Pending)
		identities[name] = shop.Status().ID
		broker.Approve(name, "till")
		shop.Reaches(localapi.Connected)

		var tokens []string
		var killed atomic.Bool
		var work sync.WaitGroup
		work.Go(func() {
			for !killed.Load() && shop.Do(http.MethodPost, "/v1/renew", "").Succeeded() {
				continue
			}
		})
		work.Go(func() {
			for !killed.Load() {
				if reply := broker.Do(http.MethodPost, "/v1/admin/provision-tokens", ""); reply.Succeeded() {
					tokens = append(tokens, meshtest.Decode[localapi.ProvisionToken](reply).ID)
				}
			}
		})
		kill()
		killed.Store(true)
		victim.Start()
		work.Wait()

		meshtest.Until(t, "the machine renews", func() bool { return shop.Do(http.MethodPost, "/v1/renew", "").Succeeded() })
		status := shop.Status()
		meshtest.Equal(t, "the machine's ID", status.ID, identities[name])
		meshtest.Equal(t, "its roles", status.Roles, []string{"till"})
		for _, id := range tokens {
			broker.Do(http.MethodDelete, "/v1/admin/provision-tokens/"+id, "").OK()
		}
		shop.Kill()
	}

	machines := meshtest.Decode[localapi.MachineList](broker.Do(http.MethodGet, "/v1/admin/machines?limit=1000", "")).Machines
	meshtest.Equal(t, "the number of records", len(machines), len(identities))
	for _, m := range machines {
		if m.ID != identities[m.Name] || m.Status != "approved" || m.Cloned || !slices.Equal(m.Roles, []string{"till"}) {
			t.Errorf("a record has changed: %+v", m)
		}
	}
}
