package links

import (
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

const hub = "hub.qmesh.test"

// zone is what a name server says about the hub.
type zone struct {
	hosts   []netip.Addr
	rcode   int
	ignores func(question uint16) bool
	delay   time.Duration
}

type nameServer struct {
	address string

	mu    sync.Mutex
	zone  zone
	asked int // for the hub's IPv4 addresses
}

func newNameServer(t *testing.T, z zone) *nameServer {
	n := &nameServer{address: meshtest.FreeAddress(t), zone: z}
	socket, err := new(net.ListenConfig).ListenPacket(t.Context(), "udp", n.address)
	meshtest.Must(t, err)
	started := make(chan struct{})
	server := &dns.Server{PacketConn: socket, Handler: n, NotifyStartedFunc: func() { close(started) }}
	go func() { _ = server.ActivateAndServe() }()
	meshtest.Receive(t, "the name server starts", started)
	t.Cleanup(func() { meshtest.Must(t, server.Shutdown()) })
	return n
}

func (n *nameServer) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	question := query.Question[0]
	n.mu.Lock()
	z := n.zone
	if question.Name != dns.Fqdn(hub) {
		z = zone{rcode: dns.RcodeNameError}
	} else if question.Qtype == dns.TypeA {
		n.asked++
	}
	n.mu.Unlock()
	if z.ignores != nil && z.ignores(question.Qtype) {
		return
	}
	time.Sleep(z.delay)
	reply := new(dns.Msg).SetRcode(query, z.rcode)
	reply.Authoritative = true
	header := dns.RR_Header{Name: question.Name, Rrtype: question.Qtype, Class: dns.ClassINET, Ttl: 3600}
	for _, host := range z.hosts {
		if host.Is4() && question.Qtype == dns.TypeA {
			reply.Answer = append(reply.Answer, &dns.A{Hdr: header, A: host.AsSlice()})
		} else if host.Is6() && question.Qtype == dns.TypeAAAA {
			reply.Answer = append(reply.Answer, &dns.AAAA{Hdr: header, AAAA: host.AsSlice()})
		}
	}
	_ = w.WriteMsg(reply)
}

func (n *nameServer) set(z zone) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.zone = z
}

func (n *nameServer) questions() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.asked
}

// finds makes a sidecar dial the hub by name, on the port of an address.
func (n *nameServer) finds(address string) tuning {
	_, port, _ := net.SplitHostPort(address)
	return func(c *sidecar.Config) { c.Nameserver, c.Broker = n.address, []string{net.JoinHostPort(hub, port)} }
}

func hostsOf(addresses ...string) (hosts []netip.Addr) {
	for _, address := range addresses {
		hosts = append(hosts, netip.MustParseAddrPort(address).Addr())
	}
	return hosts
}

// onPortOf returns the host of one address with the port of another.
func onPortOf(other, address string) string {
	return netip.AddrPortFrom(hostsOf(address)[0], netip.MustParseAddrPort(other).Port()).String()
}

func TestASidecarThatStartsBeforeDNSConnectsLater(t *testing.T) {
	t.Parallel()
	mesh, names := meshtest.New(t), newNameServer(t, zone{rcode: dns.RcodeNameError})
	shop := mesh.Machine("shop", names.finds(mesh.Config.Listen)).Start()
	meshtest.Contains(t, complains(shop.Socket, "DNS").LastError, hub)
	unhealthy(shop.Socket)
	shop.Call("@printer/print", "").Fails(protocol.BrokerUnreachable)
	names.set(zone{hosts: hostsOf(mesh.Config.Listen)})
	shop.Reaches(localapi.Pending)
	meshtest.Equal(t, "the last error", shop.Status().LastError, "")
}

func TestTheNameIsLookedUpAtEveryDial(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	old := meshtest.NewRelay(t, mesh.Config.Listen)
	names := newNameServer(t, zone{hosts: hostsOf(old.Address)})
	shop := mesh.Join("shop", nil, names.finds(old.Address), overQUIC)
	if names.questions() < 2 {
		t.Fatal("the name was not looked up again after provisioning")
	}

	moved := meshtest.NewRelayAt(t, onPortOf(old.Address, meshtest.FreeAddress(t)), mesh.Config.Listen)
	names.set(zone{hosts: hostsOf(moved.Address)})
	renew(shop.Socket)
	if moved.Traffic().Ports == 0 {
		t.Fatal("the sidecar kept to the old address")
	}
}

func TestEveryAddressIsTried(t *testing.T) {
	t.Parallel()
	for _, alive := range []string{"IPv4", "IPv6"} {
		t.Run(alive, func(t *testing.T) {
			t.Parallel()
			onBothTransports(t, func(t *testing.T, transport tuning) {
				mesh := meshtest.New(t)
				// The port is first taken on the one IPv6 address that all tests share.
				probe, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "[::1]:0")
				meshtest.Must(t, err)
				v6 := probe.Addr().String()
				dead, v4 := onPortOf(v6, meshtest.FreeAddress(t)), onPortOf(v6, meshtest.FreeAddress(t))
				if alive == "IPv4" {
					defer probe.Close() // it accepts and stays silent
					meshtest.NewRelayAt(t, v4, mesh.Config.Listen)
				} else {
					meshtest.Must(t, probe.Close())
					meshtest.NewRelayAt(t, v6, mesh.Config.Listen)
				}
				mesh.Join("shop", nil, newNameServer(t, zone{hosts: hostsOf(dead, v4, v6)}).finds(v6), transport)
			})
		})
	}
}

func TestTheLastGoodAddressOutlivesDNSAndARestart(t *testing.T) {
	t.Parallel()
	for name, broken := range map[string]zone{
		"no such name": {rcode: dns.RcodeNameError},
		"failure":      {rcode: dns.RcodeServerFailure},
		"silence":      {ignores: func(uint16) bool { return true }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mesh := meshtest.New(t)
			names := newNameServer(t, zone{hosts: hostsOf(mesh.Config.Listen)})
			shop := mesh.Join("shop", nil, names.finds(mesh.Config.Listen))
			shop.Stop()
			names.set(broken)
			shop.Start().Reaches(localapi.Connected)
		})
	}
}

func TestANameServerThatIgnoresIPv6Works(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	names := newNameServer(t, zone{hosts: hostsOf(mesh.Config.Listen), ignores: func(question uint16) bool { return question == dns.TypeAAAA }})
	mesh.Join("shop", nil, names.finds(mesh.Config.Listen))
}

func TestASlowNameServerWorks(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shop := mesh.Join("shop", nil)
	shop.Stop()
	newNameServer(t, zone{hosts: hostsOf(mesh.Config.Listen), delay: 3500 * time.Millisecond}).finds(mesh.Config.Listen)(&shop.Config)
	shop.Start().Reaches(localapi.Connected)
}

func TestAListOfBrokersIsTriedInTurn(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	second, third := meshtest.NewRelay(t, mesh.Config.Listen), meshtest.NewRelay(t, mesh.Config.Listen)
	shop := mesh.Join("shop", nil, via(meshtest.FreeAddress(t), second.Address, third.Address), meshtest.OverTCP)
	meshtest.Equal(t, "the broker", shop.Status().Broker, second.Address)
	second.Stop()
	meshtest.Until(t, "the sidecar has moved on", func() bool {
		status := shop.Status()
		return status.State == localapi.Connected && status.Broker == third.Address
	})
}
