//go:build system

package netns

import (
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func (p pair) callsWork() {
	p.t.Helper()
	meshtest.Until(p.t, "a call is answered", func() bool {
		return p.office.Call("@printer/print", "small", "Qmesh-Timeout", "500ms").Succeeded()
	})
}

func (r routed) goMobile() {
	r.site.run("ip link set " + wire + " down")
	r.site.run("ip route add default via " + mobileGateway)
}

// withoutHeartbeats leaves only the host's own news to tell a sidecar of a change within a test's patience.
const withoutHeartbeats = "keepalive: 2m"

func TestAMoveFromWireToMobileIsNoticedWithoutAHeartbeat(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport string) {
		r := newRouted(t)
		r.hubConfig = withoutHeartbeats
		p := r.join(withoutHeartbeats + "\ntransport: " + transport)
		var say func(string)
		if transport == "quic" { // whose connection moves along
			say = p.converse()
		}
		r.goMobile()
		p.callsWork()
		if say != nil {
			say("from the road")
		}
	})
	t.Run("to where UDP is blocked", func(t *testing.T) {
		t.Parallel()
		r := newRouted(t)
		r.hubConfig = withoutHeartbeats
		p := r.join(withoutHeartbeats)
		r.drop("iifname mobile0 meta l4proto udp")
		r.goMobile()
		p.callsWork()
		meshtest.Equal(t, "the transport", p.shop.Status().Transport, "tcp")
	})
}

func BenchmarkAMoveFromWireToMobile(b *testing.B) {
	const bound = 3 * time.Second
	for _, c := range []struct{ name, config, dropped string }{
		{name: "quic"}, {name: "tcp", config: "transport: tcp"}, {name: "quic-to-tcp", dropped: "iifname mobile0 meta l4proto udp"},
	} {
		r := newRouted(b)
		p := r.join(c.config)
		if c.dropped != "" {
			r.drop(c.dropped)
		}
		p.callsWork()
		r.goMobile()
		moved := time.Now()
		p.callsWork()
		took := time.Since(moved)
		if b.ReportMetric(took.Seconds(), "s-"+c.name); took > bound {
			b.Errorf("%s: calls worked again after %v, and the bound is %v", c.name, took, bound)
		}
	}
}

func TestAMoveToANetworkWithOnlyIPv6(t *testing.T) {
	t.Parallel()
	const hubIPv6 = "2001:db8:1::1"
	r := newRouted(t)
	r.router.run("sysctl -w net.ipv6.conf.all.forwarding=1")
	r.hub.run("ip address add " + hubIPv6 + "/64 dev hub0 nodad")
	r.router.run("ip address add 2001:db8:1::fe/64 dev hub0 nodad")
	r.router.run("ip address add 2001:db8:2::fe/64 dev mobile0 nodad")
	r.site.run("ip address add 2001:db8:2::2/64 dev mobile0 nodad")
	r.hub.run("ip route add default via 2001:db8:1::fe")
	broker := meshtest.NewBroker(t, withoutHeartbeats)
	broker.Wrapper, broker.Env = r.hub.wrapper(), []string{"QMESH_BROKER_LISTEN=:4433"}
	broker.Start()
	shop := meshtest.NewSidecar(t, "shop", hubIP, withoutHeartbeats)
	shop.Wrapper, shop.Env = r.site.wrapper(), []string{"QMESH_SIDECAR_BROKER=" + hubIP + ",[" + hubIPv6 + "]:4433"}
	shop.Start().Reaches(localapi.Pending)

	r.site.run("ip link set " + wire + " down")
	r.site.run("ip route add default via 2001:db8:2::fe")
	meshtest.Until(t, "the link is over IPv6", func() bool { return strings.Contains(shop.Status().Broker, hubIPv6) })
}
