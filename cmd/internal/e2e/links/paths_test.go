package links

import (
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestBlockedUDPFallsBackAndReturnsWithNoFailedCall(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	relay.Set(meshtest.Faults{BlockUDP: true})
	office, shop := mesh.Pair(printer, via(relay.Address))
	for _, s := range []*meshtest.Machine{office, shop} {
		meshtest.Equal(t, "the transport", s.Status().Transport, "tcp")
	}
	load, open := startTraffic(t, office.Socket), converse(t, office.Socket)

	relay.Set(meshtest.Faults{})
	connectedOver(office.Socket, "quic")
	connectedOver(shop.Socket, "quic")
	load.flows()
	open.end()
	load.flows()
	listed := record(mesh.Socket, shop.Status().ID)
	meshtest.Equal(t, "the listed transport", listed.Transport, "quic")
	meshtest.Equal(t, "flagged as a clone", listed.Cloned, false)
}

func TestUDPThatIsBlockedLaterGivesWayToTCP(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	office, shop := mesh.Join("office", nil), mesh.Join("shop", nil, via(relay.Address), keepalive(time.Second))
	shop.Offer("front", "printer", "print", meshtest.App(t, printer))
	connectedOver(shop.Socket, "quic")

	relay.Set(meshtest.Faults{BlockUDP: true})
	connectedOver(shop.Socket, "tcp")
	echoes(office.Socket, 256<<10)
	relay.Set(meshtest.Faults{})
	connectedOver(shop.Socket, "quic")
	echoes(office.Socket, 16)
}

func TestAskingForARenewalEndsTheDistrustOfUDP(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	shop := mesh.Join("shop", nil, via(relay.Address), keepalive(time.Second))
	for range 2 { // after which TCP has the head start
		connectedOver(shop.Socket, "quic")
		relay.Set(meshtest.Faults{BlockUDP: true})
		connectedOver(shop.Socket, "tcp")
		relay.Set(meshtest.Faults{})
	}
	for range 3 { // on a busy host, TCP may win a race all the same
		if renew(shop.Socket); shop.Status().Transport == "quic" {
			return
		}
	}
	t.Fatal("the machine stays on TCP")
}

// A look for QUIC into blocked UDP lasts longer than the last third of this certificate.
func TestLookingForQUICDelaysNoRenewal(t *testing.T) {
	mesh := meshtest.New(t, lifetime(7*time.Second))
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	relay.Set(meshtest.Faults{BlockUDP: true})
	shop := mesh.Join("shop", nil, via(relay.Address))
	first := shop.Status()
	meshtest.Until(t, "the first certificate has run out", func() bool { return time.Since(*first.ExpiresAt) > time.Second })
	meshtest.Equal(t, "the state", shop.Status().State, localapi.Connected)
}

func TestQUICAloneNeverFallsBackAndSaysWhatToCheck(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	relay.Set(meshtest.Faults{BlockUDP: true})
	shop := mesh.Machine("shop", via(relay.Address), overQUIC).Start()
	meshtest.Contains(t, complains(shop.Socket, relay.Address).LastError, "UDP")
	meshtest.Equal(t, "machines", len(mesh.Machines()), 0)
}

func TestEnrolmentRenewalAndLargeBodiesCrossBadPaths(t *testing.T) {
	t.Parallel()
	const ipv6AndUDPHeaders = 48
	for name, faults := range map[string]meshtest.Faults{
		"MTU 1280": {MaxDatagram: 1280 - ipv6AndUDPHeaders},
		"5% loss":  {Loss: 0.05},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mesh := meshtest.New(t)
			relay := meshtest.NewRelay(t, mesh.Config.Listen)
			relay.Set(faults)
			office, shop := mesh.Pair(printer, via(relay.Address), overQUIC)
			echoes(office.Socket, 256<<10)
			renew(office.Socket)
			renew(shop.Socket)
			echoes(office.Socket, 256<<10)
			meshtest.Equal(t, "the path dropped something", relay.Traffic().Dropped > 0, faults.Loss > 0) // no packet is too large
		})
	}
}

func TestALinkSurvivesANewPort(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	office, shop := mesh.Pair(printer, via(relay.Address), overQUIC, keepalive(time.Second))
	open := converse(t, office.Socket)
	for range 2 {
		relay.ChangePorts()
		open.say("from a new port") // the shop is idle, so only its heartbeat shows the broker the new port
		echoes(office.Socket, 128<<10)
	}
	open.end()
	renew(shop.Socket)
	echoes(office.Socket, 16)
}

func TestHeartbeatsKeepAnIdleMachineReachableBehindANAT(t *testing.T) {
	t.Parallel()
	const memory = 3 * time.Second // three heartbeats, as 30 s is with the defaults
	mesh := meshtest.New(t)
	relay := meshtest.NewRelay(t, mesh.Config.Listen)
	relay.Set(meshtest.Faults{Forget: memory})
	office, shop := mesh.Join("office", nil), mesh.Join("shop", nil, via(relay.Address), overQUIC, keepalive(memory/3))
	shop.Offer("front", "printer", "print", meshtest.App(t, printer))
	ports, idle := relay.Traffic().Ports, time.Now()
	meshtest.Until(t, "the NAT would have forgotten twice", func() bool { return time.Since(idle) > 2*memory })
	echoes(office.Socket, 16)
	meshtest.Equal(t, "ports given out", relay.Traffic().Ports, ports)
	meshtest.Equal(t, "links made", strings.Count(shop.Log.String(), "linked to the broker"), 1)
}
