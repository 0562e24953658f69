//go:build system

package cluster

import (
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (f *fleet) takesChanges() {
	f.t.Helper()
	for _, b := range f.brokers {
		meshtest.Until(f.t, "the broker takes a change", func() bool { return b.Do(http.MethodPost, tokens, "").Succeeded() })
	}
}

func TestCallersOutlastABrokerThatDiesOrHangs(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "5m")
	l := f.load()

	victim, _ := f.victim()
	victim.Kill()
	l.recovers("a killed broker")
	victim.Start()
	f.isWhole()

	victim, other := f.victim()
	victim.Signal(syscall.SIGSTOP)
	l.recovers("a broker that is cut off from everything")
	meshtest.Until(t, "its lease runs out", func() bool { return len(brokersOf(other.Socket)) == 2 })
	victim.Signal(syscall.SIGCONT)
	f.isWhole()
	l.recovers("its return")
	meshtest.Contains(t, victim.Log.String(), "announces itself again")
	l.audit()
}

func TestNoCallFailsWithEtcd(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "5m")
	l := f.load()

	f.etcd.Leader().Kill()
	f.takesChanges()
	l.unharmed("a killed leader")

	f.etcd.Kill()
	for _, b := range f.brokers {
		meshtest.Contains(t, b.Do(http.MethodPost, tokens, "").Fails(protocol.BrokerUnreachable).Message, "etcd")
		b.Do(http.MethodPost, "/v1/admin/machines/m0/revoke", "").Fails(protocol.BrokerUnreachable)
	}
	l.unharmed("etcd's absence")

	f.etcd.Start()
	f.takesChanges()
	f.isWhole()
	l.unharmed("etcd's return")
	l.audit()
}

func TestABrokerWithNoNewsClosesItsLinks(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "8s")
	victim, other := f.victim()
	loyal := (&meshtest.Mesh{Socket: other.Socket}).Join("loyal", nil, via(victim.Address))
	l := f.load()

	mend := f.cutFromEtcd(victim)
	l.unharmed("the cut")
	other.Do(http.MethodPost, "/v1/admin/machines/loyal/revoke", "").OK()
	meshtest.Until(t, "the broker gives up", func() bool { return strings.Contains(victim.Log.String(), "no news from etcd") })
	loyal.Reaches(localapi.Connecting)
	l.recovers("max_stale")
	meshtest.Equal(t, "a machine is still there", slices.ContainsFunc(f.machines, func(m *meshtest.Machine) bool { return m.Status().Broker == victim.Address }), false)
	meshtest.Equal(t, "its health", victim.Do(http.MethodGet, "/v1/health", "").Status, http.StatusServiceUnavailable)

	f.etcd.Compact()
	mend()
	f.isWhole()
	loyal.Reaches(localapi.Revoked)
	l.audit()
}

func TestARollingRestartFailsNoCall(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "5m")
	l := f.load()
	for _, b := range slices.Repeat(f.brokers, 2) {
		b.Signal(syscall.SIGTERM)
		meshtest.Equal(t, "the exit status", b.Wait(), 0)
		b.Start()
		l.unharmed("a restart")
	}
	l.audit()
}
