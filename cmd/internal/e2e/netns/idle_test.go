//go:build system

package netns

import (
	"flag"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

var idleWindow = flag.Duration("idle.window", 15*time.Minute, "how long idle bytes are counted; the default spans a sidecar's rarest attempt")

// meter counts the bytes of the IP packets, headers included, that a host sends and gets over its wire.
type meter namespace

func newMeter(host namespace) meter {
	host.run("nft add table inet tally")
	host.run("nft add counter inet tally seen")
	for hook, match := range map[string]string{"prerouting": "iifname", "postrouting": "oifname"} {
		host.run(fmt.Sprintf("nft add chain inet tally %[1]s { type filter hook %[1]s priority 0 ; }", hook))
		host.run(fmt.Sprintf("nft add rule inet tally %s %s %s counter name seen", hook, match, wire))
	}
	return meter(host)
}

func (m meter) read() (bytes int) {
	m.t.Helper()
	output, err := exec.CommandContext(m.t.Context(), "ip", "netns", "exec", m.name, "nft", "list", "counter", "inet", "tally", "seen").Output()
	meshtest.Must(m.t, err)
	_, count, _ := strings.Cut(string(output), "bytes")
	_, err = fmt.Sscan(count, &bytes)
	meshtest.Must(m.t, err)
	return bytes
}

// BenchmarkIdleBytes runs a sidecar with default settings in each of several networks at once.
func BenchmarkIdleBytes(b *testing.B) {
	const month, settling = 30 * 24 * time.Hour, 45 * time.Second // for a link to be found dead, and the pauses to grow
	cases := []struct {
		name, config   string
		before, after  string // what the router drops before the machine connects, and from then on
		state          localapi.State
		transport      string
		boundMegabytes float64

		shop  *meshtest.Process
		meter meter
		start int
	}{
		{name: "quic", state: localapi.Connected, transport: "quic", boundMegabytes: 120},
		{name: "tcp", config: "transport: tcp", state: localapi.Connected, transport: "tcp", boundMegabytes: 90},
		{name: "udp-blocked", before: "meta l4proto udp", state: localapi.Connected, transport: "tcp", boundMegabytes: 120},
		{name: "silent-hub", after: "oifname hub0", state: localapi.Connecting, boundMegabytes: 300},
	}
	for i := range cases {
		c, r := &cases[i], newRouted(b)
		if c.before != "" {
			r.drop(c.before)
		}
		broker := r.startBroker()
		c.shop, c.meter = meshtest.NewSidecar(b, "shop", broker.Address, c.config), newMeter(r.site)
		c.shop.Wrapper = r.site.wrapper()
		c.shop.Start().Reaches(localapi.Pending)
		broker.Approve("shop")
		c.shop.Reaches(localapi.Connected)
		if c.after != "" {
			r.drop(c.after)
		}
	}
	time.Sleep(settling)
	for i := range cases {
		cases[i].start = cases[i].meter.read()
	}
	time.Sleep(*idleWindow)
	for _, c := range cases {
		megabytes := float64(c.meter.read()-c.start) / 1e6 * month.Seconds() / idleWindow.Seconds()
		b.ReportMetric(megabytes, "MB/month-"+c.name)
		if megabytes == 0 || megabytes > c.boundMegabytes {
			b.Errorf("%s: %.0f MB a month, and the bound is %.0f", c.name, megabytes, c.boundMegabytes)
		}
		if status := c.shop.Status(); status.State != c.state || status.Transport != c.transport {
			b.Errorf("%s: the sidecar is %s over %q", c.name, status.State, status.Transport)
		}
	}
}
