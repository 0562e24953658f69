//go:build system

package netns

import (
	"context"
	"os/exec"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol/pki"
)

const (
	hubIP  = "192.0.2.1"
	siteIP = "192.0.2.2"
	wire   = "wire0"
)

// namespace is a network of its own, which goes with the test.
type namespace struct {
	t    testing.TB
	name string
}

func run(t testing.TB, argv ...string) {
	t.Helper()
	if output, err := exec.CommandContext(context.WithoutCancel(t.Context()), argv[0], argv[1:]...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s\nthese tests need root, iproute2 and nftables", strings.Join(argv, " "), err, output)
	}
}

func newNamespace(t testing.TB) namespace {
	t.Helper()
	n := namespace{t, "qmesh-test-" + pki.NewID(6)}
	run(t, "ip", "netns", "add", n.name)
	t.Cleanup(func() { run(t, "ip", "netns", "delete", n.name) })
	return n
}

func (n namespace) wrapper() []string { return []string{"ip", "netns", "exec", n.name} }

func (n namespace) run(command string) {
	n.t.Helper()
	run(n.t, append(n.wrapper(), strings.Fields(command)...)...)
}

// network is a hub and a site with one wire between them, and no way out.
type network struct {
	t         testing.TB
	hub, site namespace
	hubConfig string // further lines of YAML
}

func newNetwork(t testing.TB) network {
	t.Helper()
	n := network{t: t, hub: newNamespace(t), site: newNamespace(t)}
	n.hub.run("ip link add " + wire + " type veth peer name " + wire + " netns " + n.site.name)
	n.hub.run("ip address add " + hubIP + "/24 dev " + wire)
	n.site.run("ip address add " + siteIP + "/24 dev " + wire)
	n.onBothSides("ip link set lo up")
	// A veth would hand over a batch of segments as one long packet, which no real wire does.
	n.onBothSides("ip link set " + wire + " gso_max_segs 1 up")
	n.onBothSides("nft add table inet faults")
	n.onBothSides("nft add chain inet faults input { type filter hook input priority 0 ; }")
	return n
}

func (n network) onBothSides(command string) {
	n.t.Helper()
	n.hub.run(command)
	n.site.run(command)
}

// drop makes both receivers drop the packets that match, in silence.
func (n network) drop(match string) {
	n.t.Helper()
	n.onBothSides("nft add rule inet faults input iifname " + wire + " " + match + " drop")
}

func (n network) mend() { n.onBothSides("nft flush chain inet faults input") }

// startBroker runs a broker at the hub.
func (n network) startBroker() *meshtest.Process {
	broker := meshtest.NewBroker(n.t, n.hubConfig)
	broker.Address, broker.Wrapper = hubIP+":4433", n.hub.wrapper()
	broker.Env = []string{"QMESH_BROKER_LISTEN=" + broker.Address, "QMESH_BROKER_HOSTNAME=" + broker.Address}
	return broker.Start()
}
