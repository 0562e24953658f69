//go:build system

package netns

import (
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func onBothTransports(t *testing.T, test func(t *testing.T, transport string)) {
	t.Helper()
	for _, transport := range []string{"quic", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			test(t, transport)
		})
	}
}

func TestLargeCallsGoOnWhenARoutersMTUFalls(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("x", 300_000)
	for name, fall := range map[string]struct{ toward, mtu string }{
		"toward the hub": {"hub0", "1280"}, "toward the site": {wire, "1400"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRouted(t)
			p := r.join("transport: quic")
			for range 10 {
				p.office.Call("@printer/print", large).OK()
			}
			r.router.run("ip link set " + fall.toward + " mtu " + fall.mtu)
			meshtest.Equal(t, "the answer", p.office.Call("@printer/print", large, "Qmesh-Timeout", "20s").OK().Body, large)
		})
	}
}

func TestAPathThatGetsTooNarrowForQUICGivesWayToTCP(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("x", 300_000)
	for _, toward := range []string{"hub0", wire} {
		t.Run(toward, func(t *testing.T) {
			t.Parallel()
			r := newRouted(t)
			p := r.join("keepalive: 1s")
			p.worksOver("quic")
			r.drop("oifname " + toward + " meta l4proto udp meta length > 1100")
			meshtest.Until(t, "a large call is answered", func() bool {
				return p.office.Call("@printer/print", large, "Qmesh-Timeout", "1s").Succeeded()
			})
		})
	}
}

func TestAStreamOutlivesASecondInWhichSendingFails(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct {
		atHub      bool
		make, mend string
	}{
		"no route":            {false, "ip route delete default", "ip route add default via " + wireGateway},
		"a forbidden route":   {false, "ip route add prohibit " + hubIP, "ip route delete " + hubIP},
		"no route at the hub": {true, "ip route delete default", "ip route add default via " + hubGateway},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			onBothTransports(t, func(t *testing.T, transport string) {
				r := newRouted(t)
				say, host := r.join("transport: "+transport).converse(), r.site
				if fault.atHub {
					host = r.hub
				}
				host.run(fault.make)
				said := make(chan struct{})
				go func() { defer close(said); say("into the gap") }()
				time.Sleep(time.Second) // the length of the fault
				host.run(fault.mend)
				meshtest.Receive(t, "the line comes back", said)
				say("after it")
			})
		})
	}
}

func TestAHubAnswersByAnotherInterfaceThanItIsReachedOn(t *testing.T) {
	t.Parallel()
	r := newRouted(t)
	r.plug(r.hub, "side0", "10.3.0.2", "10.3.0.1")
	r.router.run("ip route add " + hubIP + " via 10.3.0.2")
	for host, name := range map[namespace]string{r.hub: "side0", r.router: "hub0"} {
		host.run("sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf." + name + ".rp_filter=0")
	}
	broker := meshtest.NewBroker(t, "")
	broker.Wrapper, broker.Env = r.hub.wrapper(), []string{"QMESH_BROKER_LISTEN=:4433"}
	broker.Start()
	shop := meshtest.NewSidecar(t, "shop", hubIP, "transport: quic")
	shop.Wrapper = r.site.wrapper()
	shop.Start().Reaches(localapi.Pending)
}
